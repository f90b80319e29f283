from pathlib import Path

import pytest

import fpdolfinx as fp
from fpdolfinx.recordings import reading
from fpdolfinx.recordings.selection import selected

CLEAN = "rt,side,coh\n0.5,left,0.032\n1.25,right,0\n0.75,left,0.5\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN.encode(),
    "semicolons and decimal commas": SEMICOLONS.encode(),
    "byte-order mark and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "a code page and a title": ("Réactions du sujet préféré, été\n\n" + SEMICOLONS).encode("cp1252"),
    "units, case and spaces": CLEAN.replace("rt,side,coh", " RT (s) , Side , COH [-] ").replace(",l", " , l").encode(),
    "a line of units": CLEAN.replace("coh\n", "coh\ns,-,-\n").encode(),
    "empty rows": CLEAN.replace("\n1", "\n\n,,\n1").encode() + b"\n\n",
    "columns": CLEAN.replace(",", "    ").encode(),
}


def table_of(content):
    Path("data.csv").write_bytes(content)
    return reading.read_tables("data.csv", ["rt", "side"])[0]


@pytest.mark.parametrize("form", [*SAVED, "workbook"])
def test_a_table_is_the_same_however_it_was_saved(form):
    table = table_of(SAVED.get(form) or Path(__file__).with_name("trials.xlsx").read_bytes())
    index, labels = table.labels("side")
    assert table.numbers("rt").tolist() == [0.5, 1.25, 0.75]
    assert table.numbers("coh").tolist() == [0.032, 0, 0.5]
    assert [labels[each] for each in index] == ["left", "right", "left"]


def test_rows_that_are_left_out_are_counted():
    table = selected(table_of(SAVED["empty rows"]), "side == 'left' and rt < 0.6")
    assert table.rows.tolist() == [2]
    assert table.left_out["not chosen by `rows`"] == 2
    assert table.left_out["empty"] >= 2


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"rt,side\n", "no rows|names all the columns"),
        (b"rt,side\n0.5,left\n0.6,left\n0,7,left\n", "row 4.*decimal comma"),
        (b"rt\tside\n1,250\tleft\n2,500\tleft\n", "row 2.*ambiguous"),
        (
            b"rt,RT ,Rt,side\n1,2,x,left\n".replace(b"rt,", b"rt,rt,", 1).replace(b"1,", b"1,1,"),
            "either of the columns",
        ),
        (b"rt,side\n# a remark\n0.5,left\n#DIV/0!,left\n0.6,left\n", "row 4.*not a number"),
        (b"rt,side\n0.5,left\nNA,left\n0.6,left\n", "row 3.*missing"),
        (b"PK\x03\x04 cut short", "workbook cannot be read"),
    ],
)
def test_an_unreadable_table_names_the_cause(content, cause):
    with pytest.raises(fp.BadInput, match=cause):
        table_of(content).numbers("rt")


def test_a_file_past_the_limit_is_refused_unread():
    with open("huge.csv", "wb") as file:
        file.truncate(reading.MAX_BYTES + 1)
    with pytest.raises(fp.BadInput, match="limit"):
        reading.read_tables("huge.csv", ["rt"])
