"""Every kind of record that a file can hold.

Every key is spelt out, so that renaming something inside the library cannot change a file.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

from blm_fn import dlm, gp, mixed, noise, selection
from blm_fn.conjugate import Average, Batch, Belief, Fitted, Joined, Listed, beliefs
from blm_fn.conjugate.sandwiches import Robust
from blm_fn.conjugate.stacks import Stack
from blm_fn.conjugate.streams import SufficientStatistics
from blm_fn.dlm.logs import LoggedRun
from blm_fn.dlm.runs import Runs
from blm_fn.gp import kernels
from blm_fn.gp.averages import Processes
from blm_fn.learning.regression import Tuned
from blm_fn.learning.wide import Wide
from blm_fn.mixed.members import Fits
from blm_fn.noise.product import Product
from blm_fn.storage import averages, core, dynamics, groups, noises, processes, selections
from blm_fn.storage.fields import Fields
from blm_fn.storage.processes import with_option
from blm_fn.storage.registry import CODECS, Codec, decode, encode, inner, plain

if TYPE_CHECKING:
    from blm_fn.formula import Design

__all__ = ["CODECS", "Saved", "decode", "encode"]

_WithoutExtras: TypeAlias = (
    Fitted
    | SufficientStatistics
    | Tuned
    | noise.Noise
    | gp.Kernel
    | gp.Prior
    | dlm.Model
    | mixed.Effect
    | mixed.Prior
    | selection.GPrior
    | selection.HyperG
    | selection.Uniform
    | selection.Bernoulli
    | selection.BetaBinomial
    | selection.Result
)
Saved: TypeAlias = "_WithoutExtras | Design"
"""What a file can hold. Only the file knows which, so narrow it with `isinstance`."""


def _read_tuned(fields: Fields) -> Tuned:
    structure = inner(fields, "noise", noise.Noise) if fields.has("noise") else None
    return Tuned(inner(fields, "prior", Belief), structure)


CODECS |= {
    "NormalGammaPrior": plain(
        beliefs.NormalGammaPrior, "mean", "precision", "alpha", "beta", "names"
    ),
    "NormalPrior": plain(beliefs.NormalPrior, "mean", "precision", "noise_precision", "names"),
    "NormalGammaPosterior": Codec(
        beliefs.NormalGammaPosterior, core.write_posterior, core.read_posterior
    ),
    "NormalPosterior": Codec(beliefs.NormalPosterior, core.write_posterior, core.read_posterior),
    "SufficientStatistics": Codec(
        SufficientStatistics, core.write_statistics, core.read_statistics
    ),
    "Stack": Codec(Stack, core.write_stack, core.read_stack),
    "Robust": Codec(Robust, core.write_robust, core.read_robust),
    "Tuned": Codec(Tuned, plain(Tuned, records=("prior", "noise")).write, _read_tuned),
    "Average": Codec(Average, averages.write_average, averages.read_average),
    "members.Listed": Codec(Listed, plain(Listed, records=("items",)).write, averages.read_listed),
    "members.Batch": Codec(
        Batch,
        lambda batch: core.write_states(batch.states),
        lambda fields: Batch(core.read_states(fields)),
    ),
    "members.Joined": Codec(Joined, averages.write_joined, averages.read_joined),
    "members.Wide": Codec(Wide, averages.write_wide, averages.read_wide),
    "members.Processes": Codec(Processes, processes.write_processes, processes.read_processes),
    "members.Runs": Codec(Runs, dynamics.write_runs, dynamics.read_runs),
    "noise.ARMA": plain(noise.ARMA, "ar", "ma", "groups"),
    "noise.Weights": plain(noise.Weights, "w"),
    "noise.Dense": plain(noise.Dense, "covariance"),
    "noise.AR1": Codec(noise.AR1, noises.write_ar1, noises.read_ar1),
    "noise.Spread": Codec(noise.Spread, noises.write_spread, noises.read_spread),
    "noise.Unstructured": Codec(
        noise.Unstructured, noises.write_unstructured, noises.read_unstructured
    ),
    "noise.Product": Codec(Product, noises.write_product, noises.read_product),
    "noise.Exchangeable": plain(noise.Exchangeable, "rho", "groups"),
    "noise.LowRank": plain(noise.LowRank, "diagonal", "factors"),
    "gp.Matern": with_option(gp.Matern, "axes", "length", "nu"),
    "gp.Exponential": with_option(gp.Exponential, "axes", "length"),
    "gp.SquaredExponential": with_option(gp.SquaredExponential, "axes", "length"),
    "gp.Spherical": with_option(gp.Spherical, "axes", "length"),
    "gp.Periodic": with_option(gp.Periodic, "axes", "length", "period"),
    "gp.Rotated": with_option(gp.Rotated, "axes", "angle", records=("kernel",)),
    "gp.Scaled": plain(kernels.Scaled, "scale", records=("kernel",)),
    "gp.Sum": plain(kernels.Sum, records=("parts",)),
    "gp.Product": plain(kernels.Product, records=("parts",)),
    "gp.Prior": with_option(gp.Prior, "neighbours", "nugget", records=("kernel", "trend")),
    "gp.Posterior": Codec(gp.Posterior, processes.write_process, processes.read_process),
    "dlm.Model": Codec(dlm.Model, dynamics.write_model, dynamics.read_model),
    "dlm.Run": Codec(dlm.Run, dynamics.write_run, dynamics.read_run),
    "dlm.LoggedRun": Codec(LoggedRun, dynamics.write_logged_run, dynamics.read_logged_run),
    "mixed.Effect": plain(mixed.Effect, "group", "slopes", "covariance", "intercept", "correlated"),
    "mixed.Prior": Codec(mixed.Prior, groups.write_prior, groups.read_prior),
    "mixed.Posterior": Codec(mixed.Posterior, groups.write_posterior, groups.read_posterior),
    "members.Fits": Codec(Fits, groups.write_fits, groups.read_fits),
    "selection.GPrior": plain(selection.GPrior, "g"),
    "selection.HyperG": plain(selection.HyperG, "a"),
    "selection.Uniform": plain(selection.Uniform),
    "selection.Bernoulli": plain(selection.Bernoulli, "p"),
    "selection.BetaBinomial": plain(selection.BetaBinomial, "a", "b"),
    "selection.Result": Codec(selection.Result, selections.write_result, selections.read_result),
}
