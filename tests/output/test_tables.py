import pytest

import fpdolfinx as fp
from fpdolfinx.output.tables import to_error, to_share


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (0.00726206, 2e-7, "0.0072621"),
        (1e-8, 2e-7, "0"),
        (394_987.1, 30, "394990"),
        (0.99996, 1e-3, "1"),
        (None, 1, "-"),
    ],
)
def test_no_digit_is_below_the_error(value, error, shown):
    assert to_error(value, error) == shown


def test_a_small_figure_with_a_relative_error_keeps_its_digits():
    assert [to_share(1.23456e-9, error) for error in (1e-3, 5)] == ["1.235e-09", "1.2e-09"]


def test_means_that_are_zero_are_shown_as_zero():
    swept, evolved = (
        fp.sweep("oscillator", vary="k=1,2", expect="x*v"),
        fp.evolve("oscillator", spread=0.3, times=[1, 2], expect="x^3"),
    )
    for result in (swept, evolved):
        header, rows = result._tables()[0]
        zeros = [row[index] for row in rows for index, name in enumerate(header) if name.startswith(("mean", "expect"))]
        assert zeros == ["0"] * 6


def test_a_complex_pair_is_shown_once_with_its_period():
    chain = fp.chain("oscillator", lag=0.5, states=300)
    assert chain.periods[:2] == pytest.approx([6.489] * 2, rel=0.02)
    first, second = (row[1] for row in chain._tables()[0].rows if row[0] in ("timescale 1", "timescale 2"))
    assert "period 6." in first
    assert float(second.partition(",")[0]) < 0.7 * chain.timescales[0]
