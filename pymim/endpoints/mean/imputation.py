"""Imputes a binary outcome: as observed at one visit, or as derived from a continuous one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymim.errors import InputError, opt, refuse_unsupported
from pymim.imputation.base import OUTCOME_STREAM, FromOutcomeModel, Imputations
from pymim.imputation.continuous import ConditionalMeans, ContinuousImputations
from pymim.models.first_stage import FirstStage
from pymim.populations.dropout import COPY_INCREMENTS, NON_RESPONDER
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.syntax import columns_in, deparse
from pymim.reading.expressions.values import raw, take
from pymim.support.arrays import Array


@dataclass(frozen=True, eq=False)
class ResponderImputations(ContinuousImputations):
    def outcomes(self, shifts: Array) -> Array:
        trial, rows = self.first_stage.trial, self.data.missing_at(self.data.at)
        (node,), (outcome,) = trial.formula.responses, trial.outcomes
        is_drawn = np.isin(self.rows, rows)
        values = self.unshifted + shifts[is_drawn]
        stacked = np.tile(rows, len(values))
        columns = {name: take(trial.columns[name], stacked) for name in columns_in(node)}
        columns[columns_in(self.missing.measured)[0]] = values.ravel()
        truth = raw(Evaluator(columns, {}, check_labels=False).column(node)).reshape(values.shape)
        if np.isnan(truth).any():
            raise InputError(
                f"{deparse(node)} is undefined for some imputed values, which can be any number. "
                f"Write {opt.responder} without logarithms or roots of the outcome."
            )
        y = np.zeros((len(values), len(self.rows)))
        y[:, is_drawn] = truth == (outcome.event == "TRUE")
        return y * ~self.missing.follows(NON_RESPONDER)[self.rows]


@dataclass(frozen=True, eq=False)
class BinaryImputations(FromOutcomeModel):
    r_kind = "events"
    remedy_for_visits = (
        "If it is derived from a continuous measure, put that in the formula, and the condition "
        f"in {opt.responder}."
    )

    @cached_property
    def _thresholds(self) -> Array:
        """The shift in the log odds above which each imputed outcome is an event."""
        risks = self.first_stage.trial.outcomes[0].family.mean(self.linear_predictors.copy())
        thresholds = self.generator(OUTCOME_STREAM).logistic(size=risks.shape) - special.logit(
            risks
        )
        return np.where(self.missing.follows(NON_RESPONDER)[self.rows], np.inf, thresholds)

    def outcomes(self, shifts: Array) -> Array:
        return 1.0 * (shifts > self._thresholds)


@dataclass(frozen=True, eq=False)
class NonResponderImputations(Imputations):
    """A shift is the chance that a patient with a missing outcome has the event after all."""

    r_kind = "non-responders"

    @cached_property
    def _uniform(self) -> Array:
        shape = self.first_stage.spec.syntheses, len(self.rows)
        return self.generator(OUTCOME_STREAM).random(shape)

    def outcomes(self, shifts: Array) -> Array:
        return 1.0 * (self._uniform < shifts)


def _continuous(first_stage: FirstStage) -> Imputations:
    spec = first_stage.spec
    if spec.arm_models == "separate":
        raise InputError(
            f"Imputing a continuous outcome does not support {opt.arm_models('separate')}. Cross "
            "the treatment with every term of the formula."
        )
    if spec.responder:
        return ResponderImputations(first_stage)
    return (ConditionalMeans if spec.variance == "jackknife" else ContinuousImputations)(
        first_stage
    )


def imputations_of_means(first_stage: FirstStage) -> Imputations:
    spec, trial = first_stage.spec, first_stage.trial
    family, missing = trial.outcomes[0].family, trial.missing
    assert missing
    conflicts = {
        f"the {family.name} family": not (family.is_binary or family.is_quadratic),
        "several outcomes": len(trial.outcomes) > 1,
        "an offset": trial.formula.offsets,
    }
    refuse_unsupported(
        "Imputing outcomes", conflicts, "It is for one continuous, binary or Surv() outcome"
    )
    if spec.missing_outcomes == NON_RESPONDER:
        if not all(0 <= value <= 1 for _, values in spec.shift for value in values):
            raise InputError(
                f"With {opt.missing_outcomes(NON_RESPONDER)}, a {opt.shift} is the chance that a "
                "missing outcome is an event. Give values from 0 to 1."
            )
        return NonResponderImputations(first_stage)
    if not family.is_binary and (missing.strategy == NON_RESPONDER).any():
        raise InputError(
            f"The strategy {NON_RESPONDER!r} needs a binary outcome. Add {opt.responder}, or give "
            "those patients another strategy."
        )
    if spec.responder or not family.is_binary:
        return _continuous(first_stage)
    if (missing.strategy == COPY_INCREMENTS).any():
        raise InputError(
            f"The strategy {COPY_INCREMENTS!r} needs repeated continuous measures. Use "
            f"jump-to-reference, or derive the outcome from such measures with {opt.responder}."
        )
    return BinaryImputations(first_stage)
