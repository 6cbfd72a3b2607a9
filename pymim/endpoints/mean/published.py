"""Published means, risks and rates."""

import numpy as np

from pymim.endpoints.mean.checks import overdispersion
from pymim.endpoints.mean.reading import mean_exposures
from pymim.errors import InputError, Notice, opt
from pymim.estimands.arms import ArmEstimates
from pymim.estimands.comparator import CommonArmRow
from pymim.estimands.measures import IDENTITY, LOG, LOGIT
from pymim.models.first_stage import FirstStage
from pymim.populations.target import Target
from pymim.published.arms import PublishedMeans, arm_mean, arm_rates, common_arm_row
from pymim.published.tables.entries import Statistics


class PublishedArmMeans(PublishedMeans):
    def common_arm(
        self, first_stage: FirstStage, target: Target, ours: ArmEstimates
    ) -> list[CommonArmRow]:
        trial, (exposure,) = first_stage.trial, mean_exposures(first_stage, target).values()
        family, measure = trial.outcomes[0].family, "rate" if trial.formula.offsets else "mean"
        link = LOGIT if family.is_binary else IDENTITY if family.is_signed else LOG
        predicted = ours.of_reference(np.array([1 / exposure]))
        return [common_arm_row(measure, None, predicted, (self.means[1], self.variances[1]), link)]


def read_published_means(
    arms: dict[str, Statistics], first_stage: FirstStage, notices: list[Notice]
) -> PublishedArmMeans:
    trial, scales = first_stage.trial, [x.scale for x in first_stage.trial.endpoint.measures]
    outcome, family = trial.outcomes[0], trial.outcomes[0].family
    if not trial.formula.offsets:
        pairs = np.array([arm_mean(arms[label], label, outcome) for label in arms])
    elif family.is_discrete and not family.is_binary and all(x.is_ratio for x in scales):
        pairs = arm_rates(arms, outcome, outcome.y.sum() / np.exp(trial.offset).sum(), notices)
    else:  # only in a ratio of rates do the units of exposure, and the trials' lengths, cancel
        raise InputError(
            "With an offset, published arms give only a log rate ratio of counts. Give the "
            f"published effect as {opt.comparator_estimate} and {opt.comparator_std_error}."
        )
    published = PublishedArmMeans.read(arms, pairs, scales, notices)
    # A robust variance would correct only our own side of the comparison.
    _, finding, matters = overdispersion(first_stage) or (1, "", False)
    if matters and any("sd" not in statistics for statistics in arms.values()):
        message = (
            f"The published counts are given Poisson's variance, but in our trial {finding}. If "
            "theirs vary as much, the interval is too narrow. Add each arm's n and the sd of a "
            f"patient's count, or give their {opt.comparator_ratio} with its interval."
        )
        notices.append(Notice("published-overdispersion", message))
    return published
