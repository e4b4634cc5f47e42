"""`integrate` for a model of structures, whose priors may be in the user's own units."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from blm_fn._record import Array
from blm_fn.conjugate import Exact, Members, Signature, Weighted
from blm_fn.errors import InputError
from blm_fn.inputs import scalars
from blm_fn.learning.covariances import Covariances
from blm_fn.learning.quadrature import integrated
from blm_fn.learning.surface import Surface
from blm_fn.learning.units import SIGMA, Reference, names_in
from blm_fn.structures import Parameter, Reported, in_noise_units
from blm_fn.structures.parameters import places_of, values_at


def _as_sd(ratio: Parameter, sigma: float) -> Parameter:
    low, high = ratio.bounds
    return ratio._replace(
        name=in_noise_units(ratio.name) or ratio.name,
        aliases=frozenset(),
        value=sigma * ratio.value,
        bounds=(sigma * low, sigma * high),
        starts=tuple(sigma * start for start in ratio.starts),
    )


class InUnits(Surface):
    """A surface on which σ is known or the last parameter, with an sd in place of some ratios."""

    def __init__(self, surface: Covariances, reference: Reference, given: Iterable[str]) -> None:
        assert reference.structure is not None
        assert reference.state.ledger.noise_precision is not None
        self.surface = surface
        self.sigma_prior = reference.sigma_prior
        self.has_sigma = reference.structure.has_sigma
        self.sigma = reference.state.ledger.noise_precision**-0.5
        names = set(given)
        self.sds = np.array(
            [surface.in_noise_units(p.name) in names for p in surface.parameters], bool
        )
        pairs = zip(surface.parameters, self.sds, strict=True)
        super().__init__([_as_sd(each, self.sigma) if is_sd else each for each, is_sd in pairs])
        self.effort = surface.effort
        if reference.coefficients:
            climbs = max(self.effort.climbs or 0, 3)
            self.effort = self.effort._replace(
                climbs=climbs, starts=max(self.effort.starts, 16), conflicts=True
            )

    def removable(self) -> list[list[int]]:
        return self.surface.removable()

    def _sigmas(self, settings: Array) -> Array:
        return settings[:, -1] if self.has_sigma else np.full(len(settings), self.sigma)

    def _ratios(self, settings: Array) -> Array:
        """The settings as the inner surface takes them."""
        with np.errstate(all="ignore"):  # a trial far in a prior's tail then has no evidence
            return settings / np.where(self.sds, self._sigmas(settings)[:, None], 1.0)

    def _corrections(self, settings: Array) -> tuple[Array, Array]:
        if self.sigma_prior is None:
            return np.zeros(len(settings)), np.zeros(len(settings))
        return self.sigma_prior.corrections(np.log(settings[:, -1]))

    def evidence(self, values: Array) -> float:
        corrections, _ = self._corrections(values[None])
        return self.surface.evidence(self._ratios(values[None])[0]) + float(corrections[0])

    def evidences(self, settings: Array) -> Array:
        return self.surface.evidences(self._ratios(settings)) + self._corrections(settings)[0]

    def slopes(self, places: Array) -> tuple[Array, Array]:
        settings = values_at(self.parameters, places)
        heights, gradients = self.surface.slopes(places_of(self.parameters, self._ratios(settings)))
        corrections, slopes = self._corrections(settings)
        if self.has_sigma:  # log ratio = log sd − log σ
            gradients[:, -1] += slopes - gradients[:, self.sds].sum(axis=1)
        return heights + corrections, gradients

    def members(self, settings: Array) -> Members[Exact]:
        return self.surface.members(self._ratios(settings))

    def reported(self, settings: Array) -> Reported:
        reported = self.surface.reported(self._ratios(settings))
        for name, (ratios, within) in list(reported.items()):
            if sd := self.surface.in_noise_units(name):
                reported[sd] = ratios * self._sigmas(settings), within
        for j in np.flatnonzero(self.sds).tolist():  # to the bit, so that it keeps its prior's ends
            reported[self.parameters[j].name] = settings[:, j], self.parameters[j].range
        return reported

    def shown(self, names: Iterable[str]) -> list[str]:
        return self.surface.shown(names)

    def log_prior_mass(self, draws: Callable[[int], Array]) -> float:
        return self.surface.log_prior_mass(lambda size: self._ratios(draws(size)))


def _spelt(name: str) -> str:
    """A name as the parameters have it, from that of a report or a formula."""
    if name == "sd(noise)":
        return SIGMA
    is_of_effect = isinstance(name, str) and name.startswith(("sd(", "cor(")) and " | " not in name
    return name.replace("|", " | ") if is_of_effect else name


def read_laws(priors: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """The argument `priors`."""
    if priors is None or isinstance(priors, Mapping):
        return {_spelt(name): law for name, law in (priors or {}).items()}
    raise scalars.wrong_type(priors, "priors", "a dict {parameter: law}")


def _require_known(priors: Iterable[str], surface: Covariances, reference: Reference) -> None:
    names = [each.name for each in surface.parameters if each.name != SIGMA]
    names += [sd for name in names if (sd := surface.in_noise_units(name))]
    aliases = {alias for each in surface.parameters for alias in each.aliases}
    coefficients = Signature(reference.state.p, reference.state.names).labels
    if reference.state.ledger.noise_precision is None or SIGMA in names_in(surface.parameters):
        names.append(SIGMA)
    known = {*names, *aliases, *coefficients, SIGMA}
    if unknown := [name for name in priors if name not in known]:
        raise InputError(
            f"priors names {scalars.listing(unknown)}, but the parameters to be learnt are "
            f"{scalars.listing(names) or 'none'}, and the coefficients are "
            f"{scalars.listing(coefficients)}."
        )


def integrated_in_units(
    surface: Covariances, reference: Reference, priors: Mapping[str, Any], progress: bool
) -> Weighted[Any]:
    """`integrated`, for a surface whose problem has this `reference`."""
    _require_known(priors, surface, reference)
    if not reference.in_units:
        return integrated(surface, priors, progress)
    others = {name: law for name, law in priors.items() if name not in reference.coefficients}
    return integrated(InUnits(surface, reference, others), others, progress)
