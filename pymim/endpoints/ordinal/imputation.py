"""Imputes ordered categories at one visit, from the outcome model's posterior."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from scipy import special

from pymim.endpoints.ordinal.family import Cumulative
from pymim.imputation.base import OUTCOME_STREAM, FromOutcomeModel
from pymim.populations.dropout import NON_RESPONDER
from pymim.support.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class CategoryImputations(FromOutcomeModel):
    """A shift is added to the log odds of being above each cut."""

    worst: int  # the category of a non-responder

    r_kind = "categories"

    @cached_property
    def _noise(self) -> Array:
        return self.generator(OUTCOME_STREAM).logistic(size=self.linear_predictors.shape)

    def outcomes(self, shifts: Array) -> Array:
        categories = np.zeros(self._noise.shape, int)
        thresholds = special.expit(self._noise - shifts)
        for arm in np.unique(self.followed_arm).tolist():
            (family,) = cast(list[Cumulative], self.model.families(arm))
            own = self.followed_arm == arm
            for cut in family.cut_points(self.model.aux(arm)[0]).T:
                above = family.binary.mean(self.linear_predictors[:, own] - cut[:, None])
                categories[:, own] += above > thresholds[:, own]
        categories[:, self.missing.follows(NON_RESPONDER)[self.rows]] = self.worst
        family = cast(Cumulative, self.first_stage.regressions[0].family)
        return family.coded(categories, self.first_stage.trial.arm[self.rows])
