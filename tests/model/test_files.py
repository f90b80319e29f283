import contextlib
import pickle
from pathlib import Path

import pytest
from helpers import line
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import fpdolfinx as fp
from fpdolfinx.model.faults import survey
from fpdolfinx.model.files import text_of

CLEAN = 'state = ["θ"]\n[parameters]\nlambda = 0.5\n[[region]]\nname = "all"\ndrift = ["-lambda*θ**3"]\nnoise = [1]\n'


def loaded(data):
    Path("m.toml").write_bytes(data.encode() if isinstance(data, str) else data)
    return fp.load("m.toml")


@pytest.mark.filterwarnings("ignore:.*code page")
@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("cp1253"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("-lambda", "−lambda").replace("**", "^").replace("0.5", '"0.5"'),
        CLEAN.replace('"all"', "“all”").replace("0.5", ".5"),
    ],
    ids=range(7),
)
def test_a_file_as_people_type_it_is_the_clean_model(data):
    assert loaded(data)._dynamics == loaded(CLEAN)._dynamics


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.5", "0,5", "decimal comma"),
        ("noise", "nosie", "Did you mean 'noise'"),
        ("-lambda", "-lamda", "drift.*Did you mean 'lambda'"),
        ("[1]", "[1, 2]", "noise.*length 2"),
        ("0.5", '"2*k"\nk = "lambda"', "circle"),
        ("[[region]]", "[region]", "double brackets"),
        ("[1]", "[" * 50 + "]" * 50, "limit"),
        ("[1]\n", "[1]\n" + "#" * 2_000_000, "limit"),
    ],
    ids=range(8),
)
def test_a_bad_file_is_refused_with_its_place(old, new, cause):
    with pytest.raises(fp.BadInput, match=f"m.toml: .*{cause}"):
        loaded(CLEAN.replace(old, new))


def test_a_missing_model_suggests_the_near_match():
    with pytest.raises(fp.BadInput, match="Did you mean 'postural'"):
        fp.load("postral")


def test_parameters_defined_from_a_replaced_one_follow_it():
    assert fp.load("postural", ratio=0.75)._values["a"] == pytest.approx(-1)
    assert "ratio" not in fp.load("postural", a=-1)._values


@pytest.mark.parametrize("name", fp.models())
def test_a_shipped_model_survives_pickling(name):
    assert pickle.loads(pickle.dumps(fp.load(name))) == fp.load(name)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (
            fp.Model(["x"], [fp.Region("a", ["-x"], [1], "x > 1"), fp.Region("b", ["-x"], [1], "x < -1")]),
            "no region covers",
        ),
        (line("-x", "sqrt(x)"), "not finite"),
        (line("1/(x - 2) - x"), "not finite"),
        (line("-x", domain={"x": [-1, 1]}, boundaries=[fp.Boundary("b", "x = 1", "reset", ["3*x"])]), "lands outside"),
    ],
)
def test_a_fault_in_the_domain_is_found_before_solving(model, cause):
    with pytest.raises(fp.BadInput, match=cause):
        survey(model._dynamics)


PIECES = [
    "",
    "[",
    "]",
    '"',
    "=",
    "\n",
    ",",
    "nan",
    "inf",
    "true",
    "{}",
    "[]",
    "1979-05-27",
    "x",
    "-",
    "1e999",
    "\0",
    "[[action]]",
]


@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(["impact", "thruster", "ring"]),
    st.lists(st.tuples(st.integers(0, 400), st.integers(0, 9), st.sampled_from(PIECES)), max_size=3),
)
def test_a_mangled_file_is_a_model_or_is_refused(name, edits):
    text = text_of(name)
    for at, length, piece in edits:
        text = text[:at] + piece + text[at + length :]
    with contextlib.suppress(fp.BadInput):
        model = loaded(text)
        survey(model._dynamics)
        assert all(len(law.drift) == len(model.state) for law in model._dynamics.laws)


@pytest.mark.filterwarnings("ignore:.*code page")
@pytest.mark.parametrize(
    ("page", "coordinate", "region"),
    [
        *((page, "θ", "all") for page in ("cp932", "cp936", "cp949", "cp1253")),
        ("cp932", "角度", "全体"),
        ("cp936", "角度", "全部"),
        ("cp949", "각도", "전체"),
        ("cp1251", "угол", "всё"),
        ("cp1253", "Δθ", "all"),
        ("cp1252", "x", "région à côté"),
        ("cp1252", "größe", "30°"),
    ],
)
def test_a_code_page_is_detected(page, coordinate, region):
    model = loaded(CLEAN.replace("θ", coordinate).replace("all", region).encode(page))
    assert (model.state, model.regions[0].name) == ((coordinate,), region)


def test_a_stray_byte_is_named_unless_it_is_in_a_comment():
    assert loaded(b"# \xff\n" + CLEAN.encode()) == loaded(CLEAN)
    with pytest.raises(fp.BadInput, match="0xff in line 3 is not UTF-8"):
        loaded(CLEAN.encode().replace(b"0.5", b"0.5\xff"))
    with pytest.raises(fp.BadInput, match="encoding may be the cause"):
        loaded(CLEAN.replace("θ", "x").encode().replace(b"0.5", b"0.5\xff"))
