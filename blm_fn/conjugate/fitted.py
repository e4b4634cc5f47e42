"""The base classes of everything that has coefficients: beliefs, posteriors, averages and fits.

A public record keeps its side of it private. The functions here are how other modules reach that.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from blm_fn._record import Array, Data, Record
from blm_fn.conjugate.coefficients import Coefficients, Law
from blm_fn.conjugate.single import Single
from blm_fn.engine import State
from blm_fn.errors import InputError
from blm_fn.inputs import scalars


class Family(NamedTuple):
    """A kind of model, with verbs of its own for new rows."""

    name: str
    advice: str = ""  # for one who gave it to a verb that takes only a prior or a core posterior
    laws: tuple[str, ...] = ()  # the attributes of its posteriors that an average has as mixtures


REGRESSION = Family("regression")


class Fitted(Record):
    """Anything with coefficients: a belief, any family's posterior or average, a formula's fit."""

    def _family(self) -> Family:
        return REGRESSION

    def _advice(self) -> str:
        return self._family().advice

    def _coefficients(self) -> Coefficients:
        raise NotImplementedError

    def _posterior(self) -> Fitted:
        """Itself, unless it wraps one."""
        return self

    def _response(self) -> Array | None:
        """y, if it keeps its rows."""
        return None

    def _tuned(self) -> frozenset[str]:
        """The parameters that it knows to have been set at the peak of its evidence."""
        return frozenset()

    def _offset(self) -> Array | float:
        """What its posterior's y is without."""
        return 0.0

    def _columns(self, places: tuple[int, ...]) -> Array | None:
        """Some of X's, if it keeps them."""
        return None

    def _left_out(self, lenient: bool) -> tuple[Law, Array] | None:
        """If it keeps its rows: each one's law given the others, and its y.

        A row that alone determines a coefficient is an error, or if `lenient`, has NaN.
        """
        return None

    def _curves(self, rows: Data) -> tuple[Law, Law | None] | None:
        """If it can read these rows by itself: the laws of the line and of new data there."""
        return None

    def _require_estimable(self, T: Any) -> None:
        """Refuse functions of θ that need a column which it left out."""


class Exact(Fitted):
    """One conjugate posterior, whose laws are t's."""

    def _core(self) -> Belief:
        """The belief about θ and λ within it, which holds the evidence."""
        raise NotImplementedError


class Belief(Exact):
    """A prior or a posterior, which every verb takes alike; for annotations and `isinstance`."""

    _state: State

    def _core(self) -> Belief:
        return self

    def _coefficients(self) -> Single:
        return Single(self._state)


def fitted(value: object, name: str = "belief") -> Fitted:
    """An argument that must have coefficients."""
    wanted = "a prior, a posterior, an average or a fit, such as blm.reference_prior(p)"
    return scalars.instance(value, Fitted, name, wanted)


def coefficients_of(value: object, name: str = "belief") -> Coefficients:
    """Those of an argument that must have some."""
    return fitted(value, name)._coefficients()


def require_estimable(fit: Fitted, T: Any) -> None:
    """See `Fitted`."""
    fit._require_estimable(T)


def core_of(posterior: Exact) -> Belief:
    """See `Exact`."""
    return posterior._core()


def family_of(value: object) -> Family | None:
    """That of a posterior or an average; None for anything that has no coefficients."""
    return value._family() if isinstance(value, Fitted) else None


def posterior_in(value: Any) -> Any:
    """The posterior or average that a formula's fit wraps. Anything else is left as it is."""
    return value._posterior() if isinstance(value, Fitted) else value


def response_of(fit: Fitted) -> Array | None:
    """See `Fitted`."""
    return fit._response()


def tuned_in(fit: Fitted) -> frozenset[str]:
    """See `Fitted`."""
    return fit._tuned()


def offset_of(fit: Fitted) -> Array | float:
    """See `Fitted`."""
    return fit._offset()


def columns_of(fit: Fitted, places: tuple[int, ...]) -> Array | None:
    """See `Fitted`."""
    return fit._columns(places)


def left_out(value: object, *, lenient: bool = False) -> tuple[Law, Array] | None:
    """See `Fitted`."""
    return value._left_out(lenient) if isinstance(value, Fitted) else None


def curves(fit: Fitted, rows: Data) -> tuple[Law, Law | None] | None:
    """See `Fitted`."""
    return fit._curves(rows)


def not_a_belief(value: object, name: str) -> InputError:
    """The error for an argument that must be a prior or a core posterior."""
    wanted = "a prior or a posterior, such as blm.reference_prior(p)"
    if isinstance(value, Exact):  # its class is called Posterior too
        family = value._family()
        return InputError(
            f"{name} must be a regression's prior or posterior, but it is that of a {family.name} "
            f"model. {family.advice}"
        )
    advice = value._advice() if isinstance(value, Fitted) else ""
    return InputError(f"{scalars.wrong_type(value, name, wanted)} {advice}".strip())
