"""The members of an average of processes. They share their data, and keep no factor of Σ."""

from __future__ import annotations

from typing import Any

import attrs

from blm_fn._record import Labels, record
from blm_fn.conjugate import Listed, Members
from blm_fn.gp.process import Posterior, Prior, Sites, fit


@record
class Processes(Members):
    """Each is fitted afresh when it is asked for, so a prediction costs one fit for each."""

    priors: tuple[Prior, ...]
    sites: Sites
    labels: Labels = attrs.field(eq=False)

    def __len__(self) -> int:
        return len(self.priors)

    def _kind(self) -> type:
        return Posterior

    def _member(self, i: int) -> Any:
        return fit(self.priors[i], self.sites, self.labels)

    def _cores(self) -> Members:
        if "_trends" not in self.__dict__:
            self.__dict__["_trends"] = Listed(tuple(member.trend for member in self))
        trends: Members = self.__dict__["_trends"]
        return trends
