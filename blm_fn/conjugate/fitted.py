"""The base classes of everything that has coefficients: beliefs, posteriors, averages and fits.

Public records keep these methods private. Other modules call them through the functions here.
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
    advice: str = ""  # shown if this family is passed where a prior or a core posterior is needed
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
        """The posterior or average that this fit wraps, or the object itself if it wraps none."""
        return self

    def _response(self) -> Array | None:
        """The response y, or None if the fit does not keep its rows."""
        return None

    def _tuned(self) -> frozenset[str]:
        """The names of the parameters known to have been tuned to maximise the evidence."""
        return frozenset()

    def _offset(self) -> Array | float:
        """The offset that was subtracted from y before the posterior was fitted."""
        return 0.0

    def _columns(self, places: tuple[int, ...]) -> Array | None:
        """The columns of X at `places`, or None if the fit does not keep X."""
        return None

    def _left_out(self, lenient: bool) -> tuple[Law, Array] | None:
        """Each row's leave-one-out predictive law, and y; None if the fit does not keep its rows.

        A row that alone determines a coefficient is an error, or if `lenient`, has NaN.
        """
        return None

    def _curves(self, rows: Data) -> tuple[Law, Law | None] | None:
        """The laws of the regression line and of new data at `rows`; None if unsupported."""
        return None

    def _require_estimable(self, T: Any) -> None:
        """Refuse linear functions Tθ that need a column which the fit left out."""


class Exact(Fitted):
    """One conjugate posterior, whose laws are t's."""

    def _core(self) -> Belief:
        """The posterior's core belief about θ and λ, which holds the evidence."""
        raise NotImplementedError


class Belief(Exact):
    """A prior or a posterior, which every verb takes alike; for annotations and `isinstance`."""

    _state: State

    def _core(self) -> Belief:
        return self

    def _coefficients(self) -> Single:
        return Single(self._state)


def fitted(value: object, name: str = "belief") -> Fitted:
    """Check that an argument is a prior, a posterior, an average or a fit, and return it."""
    wanted = "a prior, a posterior, an average or a fit, such as blm.reference_prior(p)"
    return scalars.instance(value, Fitted, name, wanted)


def coefficients_of(value: object, name: str = "belief") -> Coefficients:
    """The `Coefficients` of an argument, which must be a prior, posterior, average or fit."""
    return fitted(value, name)._coefficients()


def require_estimable(fit: Fitted, T: Any) -> None:
    """Refuse linear functions Tθ that need a column which the fit left out."""
    fit._require_estimable(T)


def core_of(posterior: Exact) -> Belief:
    """A posterior's core belief about θ and λ, which holds the evidence."""
    return posterior._core()


def family_of(value: object) -> Family | None:
    """The model family of a posterior or an average; None for anything without coefficients."""
    return value._family() if isinstance(value, Fitted) else None


def posterior_in(value: Any) -> Any:
    """The posterior or average that a formula's fit wraps. Anything else is left as it is."""
    return value._posterior() if isinstance(value, Fitted) else value


def response_of(fit: Fitted) -> Array | None:
    """A fit's response y, or None if the fit does not keep its rows."""
    return fit._response()


def tuned_in(fit: Fitted) -> frozenset[str]:
    """The names of a fit's parameters known to have been tuned to maximise the evidence."""
    return fit._tuned()


def offset_of(fit: Fitted) -> Array | float:
    """The offset that was subtracted from y before a fit's posterior was computed."""
    return fit._offset()


def columns_of(fit: Fitted, places: tuple[int, ...]) -> Array | None:
    """The columns of a fit's X at `places`, or None if the fit does not keep X."""
    return fit._columns(places)


def left_out(value: object, *, lenient: bool = False) -> tuple[Law, Array] | None:
    """Each row's leave-one-out predictive law, and y; None unless `value` keeps its rows.

    A row that alone determines a coefficient is an error, or if `lenient`, has NaN.
    """
    return value._left_out(lenient) if isinstance(value, Fitted) else None


def curves(fit: Fitted, rows: Data) -> tuple[Law, Law | None] | None:
    """The laws of the regression line and of new data at `rows`; None if a fit cannot say."""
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
