"""The laws that `priors=` was given, as JSON: a `family`, and its numbers."""

from __future__ import annotations

from typing import Any

from blm_fn.distributions import Gamma, InverseGamma, Normal, StudentT
from blm_fn.distributions.tabulated import Tabulated
from blm_fn.errors import InputError
from blm_fn.storage.averages import read_tabulated
from blm_fn.storage.fields import Fields, Json
from blm_fn.storage.formulas.values import read_value, write_value

_OURS: dict[str, tuple[type, tuple[str, ...]]] = {
    "Normal": (Normal, ("loc", "scale")),
    "StudentT": (StudentT, ("loc", "scale", "df")),
    "Gamma": (Gamma, ("shape", "rate")),
    "InverseGamma": (InverseGamma, ("shape", "scale")),
}


def _scipys() -> dict[str, Any]:
    """scipy's continuous families, by name."""
    from scipy import stats

    every = vars(stats).values()
    return {f"scipy.{each.name}": each for each in every if isinstance(each, stats.rv_continuous)}


def write_law(name: str, law: Any) -> Json:
    """The prior of one name."""
    for family, (kind, keys) in _OURS.items():
        if type(law) is kind:
            return {
                "name": name,
                "family": family,
                **{key: float(getattr(law, key)) for key in keys},
            }
    if isinstance(law, Tabulated):
        return {
            "name": name,
            "family": "Tabulated",
            "quantiles": law.quantiles,
            "scores": law.scores,
        }
    dist = getattr(law, "dist", None)
    family = f"scipy.{getattr(dist, 'name', '')}"
    if dist is None or type(dist) is not type(_scipys().get(family)):
        raise InputError(
            f"priors[{name!r}] cannot be saved, because a file holds no code. Use a law from "
            "blm.distributions, or one of the families in scipy.stats."
        )
    numbers = {"arguments": write_value(list(law.args)), "options": write_value(law.kwds)}
    return {"name": name, "family": family, **numbers}


def read_law(fields: Fields) -> tuple[str, Any]:
    """The name and the law that `write_law` wrote."""
    name = fields.string("name")
    family = fields.string("family")
    if family in _OURS:
        kind, keys = _OURS[family]
        return name, kind(*map(fields.number, keys))
    if family == "Tabulated":
        return name, read_tabulated(fields)
    if (dist := _scipys().get(family)) is None:
        raise InputError(f"{fields.where} has a law of the unknown family {family!r}.")
    return name, dist(*read_value(fields.raw("arguments")), **read_value(fields.raw("options")))
