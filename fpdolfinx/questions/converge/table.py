"""The tables of `converge`."""

from typing import TYPE_CHECKING, Any

from fpdolfinx.output.tables import Column, Table, number

if TYPE_CHECKING:
    from fpdolfinx.questions.converge.result import Convergence


def tables(result: "Convergence") -> list[Table]:
    """Here the digits below a level's error are shown, since their change is what is studied."""

    def row(name: str, values: dict[str, Any], digits: int, error: str = "", seconds: str = "") -> list[str]:
        return [name, *(number(value, digits) for value in values.values()), error, seconds]

    rows = [row(f"{n['dofs']:,}", n["std"], 9, f"{n['error']:.1e}", f"{n['seconds']:.2f}") for n in result.levels]
    rows += [row("extrapolated", result.extrapolated, 9), row("order", result.order, 3)]
    return [Table(["unknowns", *(f"std {name}" for name in result.order), "error", "seconds"], rows)]


def spreadsheets(result: "Convergence") -> dict[str, list[Column]]:
    sizes: list[Column] = [(key, [level[key] for level in result.levels]) for key in ("dofs", "error", "seconds")]
    return {
        "levels": sizes + [(f"std.{name}", [level["std"][name] for level in result.levels]) for name in result.order]
    }
