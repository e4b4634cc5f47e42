"""How hard the search and the quadrature work, as far as that differs between models."""

from __future__ import annotations

import attrs

from blm_fn.evaluator import Evaluator, Problem

MOST_PARAMETERS = 64

MOST_DIFFERENCED = 16
"""The most parameters of R to integrate over, if the gradient costs two fits for each."""

_ONE_CALL = 2**13
"""Entries of the evaluator's arrays that take about as long as the overhead of a call."""

_MOST_CLIMBS, _UNBATCHED_CLIMBS = 8, 5

_PLENTY_OF_LEVELS, _PLENTY_OF_ROWS = 15, 25
"""The levels of each group, and the rows for each parameter, that give variances one peak."""


@attrs.frozen(kw_only=True)
class Effort:
    """A surface's settings. The defaults suit one with a few parameters and several peaks."""

    # The search for peaks.
    climbs: int | None = None  # from the best starts; by default a few more than the parameters
    starts: int = 48  # that are ranked, for each parameter
    contained: int = 4  # the most simpler models that are climbed from too
    least_gain: float = 1e-8  # in log evidence, for the last climb to go on
    plateaus: bool = True  # whether a climb can stall where a parameter ceases to matter
    ridges: bool = True  # whether one can stall where two parameters stand in for each other
    scans: bool = True  # whether each axis is searched for other peaks
    conflicts: bool = False  # whether the data may contradict a prior, which gives a second peak

    # The quadrature.
    finds_peaks: bool = True  # or else it starts from the prior, and does not go on for long
    reach: int = 0  # nodes of a line that are taken ahead of need, if a call costs more than a node
    gradients: bool = False  # whether `slopes` costs only a few times as much as `heights`
    most_weighted: int = 16  # parameters for importance sampling; more get Hamiltonian moves
    most_points: int = 2**15
    most_members: int = 256
    tolerance: float = 0.01  # the error in a probability at which sampling stops

    def but(self, **changes: object) -> Effort:
        """This effort with some settings changed."""
        return attrs.evolve(self, **changes)  # type: ignore[arg-type]

    def for_one_peak(self) -> Effort:
        """This effort, with a single climb and no look at anything else."""
        return self.but(climbs=1, contained=0, plateaus=False, scans=False, ridges=False)


def _may_conflict(problem: Problem) -> bool:
    """Whether the prior says anything of θ, apart from the penalties that are learnt."""
    if any(each.codes is None for each in problem.effects):  # the penalties of a wide fit
        return False
    blocks = problem.unknown_prior.blocks if problem.unknown_prior else ()
    return problem.prior.ledger.flat + sum(block.rank for block in blocks) < problem.prior.p


def _has_plenty(problem: Problem, parameters: int) -> bool:
    """Whether only variances are unknown, with rows and groups enough to give them one peak."""
    errors = problem.errors
    if problem.unknown_prior or (errors and errors.parameters and errors.blocks is not None):
        return False
    has_groups = all(each.levels >= _PLENTY_OF_LEVELS for each in problem.effects)
    return has_groups and len(problem.y) >= _PLENTY_OF_ROWS * parameters


def thorough(effort: Effort, problem: Problem, evaluator: Evaluator | None) -> Effort:
    """An effort, with as many more climbs as cost little beside the first."""
    errors = problem.errors
    parameters = sum(len(each.parameters) for each in problem.structures)
    effort = effort.but(conflicts=_may_conflict(problem))
    if errors is not None and errors.is_underdetermined:
        return effort.for_one_peak().but(finds_peaks=parameters <= 2)
    spare = 0 if evaluator is None else _ONE_CALL // evaluator.entries
    if errors is not None and errors.parameters and not errors.is_batched:
        spare = min(spare, _UNBATCHED_CLIMBS)
    if spare < 2:
        return effort
    if _has_plenty(problem, parameters):
        return effort.but(scans=True)
    return effort.but(
        climbs=effort.climbs and max(effort.climbs, min(spare, _MOST_CLIMBS)),
        starts=max(effort.starts, min(spare, 32)),
        contained=max(effort.contained, min(spare, _MOST_CLIMBS)),
        plateaus=True,
        scans=True,
        ridges=True,
    )
