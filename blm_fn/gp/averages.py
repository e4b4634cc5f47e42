"""The members of an average of processes. They share their data, and keep no factor of Σ."""

from __future__ import annotations

import attrs

from blm_fn._record import Labels, record
from blm_fn.conjugate import Members
from blm_fn.gp.process import PROCESS, Observations, Posterior, Prior, fit


@record
class Processes(Members[Posterior]):
    """An average's processes, each refitted on demand, so a prediction costs one fit for each."""

    priors: tuple[Prior, ...]
    sites: Observations
    labels: Labels = attrs.field(eq=False)

    family = PROCESS

    def __len__(self) -> int:
        return len(self.priors)

    def member(self, i: int) -> Posterior:
        return fit(self.priors[i], self.sites, self.labels)
