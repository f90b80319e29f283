"""The names and units that tables and pictures share."""

from fpdolfinx.output.result import Result

GROUPS = ("mean", "std", "occupancy", "expect", "rate")


def unit_of(result: Result, name: str) -> str:
    return result._model.units.get(name, "s" if name == "time" else "")


def frequency_unit(result: Result) -> str:
    time = unit_of(result, "time")
    return "Hz" if time == "s" else f"1/{time}" if time else ""


def labelled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name
