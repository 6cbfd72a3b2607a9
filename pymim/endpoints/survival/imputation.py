"""Imputes the rest of a dropout's follow-up."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from pymim.endpoints.survival.model import SurvivalFamily
from pymim.errors import InputError, Notice, listing, opt
from pymim.imputation.base import OUTCOME_STREAM, FromOutcomeModel
from pymim.models.cox import score_test
from pymim.models.first_stage import FirstStage
from pymim.models.kaplan_meier import RiskSets
from pymim.populations.dropout import COPY_INCREMENTS
from pymim.stages.impute import shifts_by_arm
from pymim.support.arrays import Array

_CLEAR = 0.002  # a p-value, small since each covariate is tested


@dataclass(frozen=True, eq=False)
class EventTimeImputations(FromOutcomeModel):
    """A dropout is followed until an event, or until the study would have ended for them. Following
    all dropouts to the very end would fill the late risk sets with them."""

    r_kind = "times"

    @property
    def _is_modelled(self) -> Array:
        """A dropout's follow-up until then was on treatment, whatever the strategy."""
        return self.missing.is_observed[:, self.missing.at]

    @cached_property
    def _dropout_times(self) -> Array:
        """Zero for a patient who has no outcome at all."""
        trial, times = self.first_stage.trial, np.zeros(len(self.missing.is_imputed))
        times[trial.fitted] = trial.outcomes[0].y[:, 0]
        return times[self.rows]

    @cached_property
    def _ends(self) -> Array:
        """(M, imputed rows), from the Kaplan–Meier curve of the other patients' censoring."""
        trial = self.first_stage.trial
        times, events = trial.outcomes[0].y.T
        is_end = (events == 0) & ~self.missing.is_imputed[trial.fitted]
        sets = RiskSets(np.column_stack([times, is_end]))
        reached = np.append(1, sets.survival)[sets.times.searchsorted(self._dropout_times, "right")]
        uniform = self.generator(OUTCOME_STREAM, 1).random(self.linear_predictors.shape)
        at = np.searchsorted(-sets.survival, -uniform * reached, "right")
        return np.append(sets.times, times.max())[at]

    def _predicts_dropout(self, arm: int, columns: Array) -> bool:
        """By the score test of a Cox model for dropping out."""
        trial, (regression,) = self.first_stage.trial, self.first_stage.regressions
        own = trial.fitted_arm == arm
        y = np.column_stack([regression.y[own, 0], self.missing.is_imputed[trial.fitted][own]])
        return bool(y[:, 1].any()) and score_test(y, regression.design[own][:, columns]) < _CLEAR

    @property
    def notices(self) -> tuple[Notice, ...]:
        """A hazard model, unlike a linear one, is biased by a missing interaction even in the trial
        itself. Changing the dropouts' hazard makes one with whatever predicts dropout."""
        spec, trial = self.first_stage.spec, self.first_stage.trial
        if spec.arm_models == "separate":
            return super().notices
        reads = self.first_stage.regressions[0].encoding.reads
        shifted = [arm for arm, values in shifts_by_arm(self.first_stage).items() if any(values)]
        changed = {*trial.arm[self.rows][self.followed_arm != trial.arm[self.rows]], *shifted}
        names = [
            name
            for name in trial.covariates
            if not (reads(name) & reads(trial.treatment)).any()
            and any(self._predicts_dropout(arm, reads(name)) for arm in changed)
        ]
        message = (
            f"Dropout depends on {listing(names)}. Once the dropouts' hazard is changed, so does "
            "the treatment's effect, which the model takes as constant, and that biases the "
            "result. Cross the treatment with those covariates in the formula."
        )
        return (*super().notices, *([Notice("dropout-not-modelled", message)] if names else ()))

    def outcomes(self, shifts: Array) -> Array:
        eta, starts = self.linear_predictors, self._dropout_times
        further = self.generator(OUTCOME_STREAM, 0).standard_exponential(eta.shape)
        times = np.empty(eta.shape)
        for arm in np.unique(self.followed_arm):
            own, (aux,) = self.followed_arm == arm, self.model.aux(arm)
            (family,) = cast(list[SurvivalFamily], self.model.families(arm))
            own_eta = np.ascontiguousarray(eta[:, own])
            with np.errstate(all="ignore"):
                spent = family.cumulative_hazard(np.maximum(starts[own], 1e-100), own_eta, aux)
                total = spent + further[:, own] * np.exp(-shifts[own])
                times[:, own] = family.time_at(total, own_eta, aux)
        columns = [
            np.clip(times, np.maximum(starts, 1e-8 * self._ends), self._ends),
            times < self._ends,
        ]
        if self.first_stage.spec.arm_models == "baselines":
            columns.append(np.broadcast_to(self.first_stage.trial.arm[self.rows], eta.shape))
        return np.stack(columns, axis=-1)


def imputations_of_times(first_stage: FirstStage) -> EventTimeImputations:
    spec, missing = first_stage.spec, first_stage.trial.missing
    assert missing
    if missing.events:
        raise InputError(
            f"{opt.intercurrent} does not support Surv(). Censor those patients at the event, and "
            f"name them with {opt.dropout}."
        )
    if spec.visit:
        raise InputError(f"Imputing a Surv() outcome does not support {opt.visit}. Remove it.")
    if not spec.dropout:
        raise InputError(
            f"With Surv(), {opt.missing_outcomes} needs {opt.dropout}, to tell the patients who "
            "dropped out from those who were followed to the end of the study. Add it."
        )
    if spec.missing_outcomes == COPY_INCREMENTS:
        raise InputError(
            f"{opt.missing_outcomes(COPY_INCREMENTS)} does not support Surv(). Use "
            "jump-to-reference, which gives a dropout the reference arm's hazard."
        )
    return EventTimeImputations(first_stage)
