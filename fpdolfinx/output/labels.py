"""The names and units that tables and pictures share."""

from fpdolfinx.model.model import Model

GROUPS = ("mean", "std", "modes", "stuck", "occupancy", "expect", "tail", "rate", "current")


def unit_of(model: Model, name: str) -> str:
    return model.units.get(name, "s" if name == "time" else "")


def frequency_unit(model: Model) -> str:
    time = unit_of(model, "time")
    return "Hz" if time == "s" else f"1/{time}" if time else ""


def labelled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name
