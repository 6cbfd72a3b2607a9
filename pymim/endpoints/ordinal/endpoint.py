"""The endpoint for ordered categories: an arm's values are its shares in each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd

from pymim.endpoints.averaged import AveragedEndpoint
from pymim.endpoints.base import one_each
from pymim.endpoints.ordinal import measures
from pymim.endpoints.ordinal.checks import ordinal_checks
from pymim.endpoints.ordinal.family import Cumulative
from pymim.endpoints.ordinal.imputation import CategoryImputations
from pymim.endpoints.ordinal.reading import Categories, read_categories
from pymim.endpoints.ordinal.sections import OrdinalSections
from pymim.endpoints.ordinal.stages import analyze_counts, forecast_noise, marginal_shares
from pymim.errors import InputError, Notice, opt, refuse_unsupported
from pymim.estimands.arms import ArmDraws, ArmMean
from pymim.estimands.measures import Difference, Measure, Scale, Summary
from pymim.estimators.base import Estimation
from pymim.estimators.checks.checker import ModelChecker
from pymim.models.first_stage import FirstStage
from pymim.models.model_check import ModelCheck
from pymim.models.regression import Family, Outcome
from pymim.options import Settings
from pymim.populations.dropout import COPY_INCREMENTS, NON_RESPONDER
from pymim.populations.measurement_error import error_option
from pymim.populations.trial import Trial
from pymim.problem import Problem
from pymim.reading.expressions.syntax import Name, deparse, is_call
from pymim.reading.expressions.values import Columns
from pymim.reading.formula import Formula
from pymim.reading.table import Table
from pymim.report.estimand import EstimandWords
from pymim.specification import Specification
from pymim.stages.analyze import Analyses
from pymim.stages.internals.design import SynthesisNoise
from pymim.stages.internals.tiles import Predictor
from pymim.stages.synthesize import Syntheses
from pymim.support.arrays import Array

if TYPE_CHECKING:
    from pymim.bridge.checks import RCounterpart
    from pymim.published.arms import PublishedArms
    from pymim.published.tables.entries import Entry, Statistics
    from pymim.published.tables.summary import Sizes
    from pymim.report.figures import Plot


@dataclass(frozen=True, eq=False, kw_only=True)
class Ordinal(AveragedEndpoint):
    """An outcome's `y` is the position of its category, from zero."""

    categories: Categories
    worst: int | None = None  # the category of non-responders, if there are any

    families = {Cumulative.name: Cumulative}  # noqa: RUF012
    sections_type = OrdinalSections
    resampling_reason = "Categories are resampled by default, which makes the combining rule exact."

    @classmethod
    def claims(cls, formula: Formula, spec: Settings) -> bool:
        return bool(spec.levels) or super().claims(formula, spec)

    @classmethod
    def read(
        cls, formula: Formula, columns: Columns, table: Table,
        spec: Specification, notices: list[Notice],
    ) -> Self:  # fmt: skip
        node, other_family = formula.responses[0], set(spec.family) - {Cumulative.name}
        if other_family or is_call(node, "Surv"):
            what = f"the {min(other_family)} family" if other_family else "Surv()"
            raise InputError(
                f"{opt.levels} and {opt.family('ordinal')} are for one column of ordered "
                f"categories, and not for {what}. Remove one or the other."
            )
        conflicts = {
            "several outcomes": formula.responses[1:],
            "an offset": formula.offsets,
            "a formula without an intercept": not formula.intercept,
            "s()": formula.smooths,
            opt.event: spec.event,
            opt.responder: spec.responder,
        }
        refuse_unsupported("An ordinal outcome", conflicts)
        name = node.name if isinstance(node, Name) else deparse(node)
        categories, y = read_categories(node, name, columns, table, spec.levels, notices)
        outcome = Outcome(name, y, Cumulative(*one_each(spec.link, 1, "link")))
        return cls(outcomes=(outcome,), categories=categories).with_scales(spec.scale)

    @classmethod
    def scales_for(cls, family: type[Family], has_offset: bool = False) -> list[Scale]:
        return measures.SCALES

    @property
    def levels(self) -> tuple[str, ...]:
        return self.categories.levels

    def check_options(self, trial: Trial, spec: Specification) -> None:
        conflicts = {
            opt.knots: spec.knots,
            opt.missing("impute"): spec.missing == "impute",
            opt.variance("ye"): spec.variance == "ye",
            opt.alternative: spec.alternative,
            str(error_option(spec)): error_option(spec),
        }
        refuse_unsupported("An ordinal outcome", conflicts, "Remove that option")

    # Missing outcomes

    def for_non_responders(self, spec: Specification, notices: list[Notice]) -> Self:
        if spec.better is None:
            raise InputError(
                "A non-responder is put in the worst category. Say which end is the better, with "
                f"{opt.better('lower')} or higher."
            )
        worst, sign = (self.width - 1, 1) if spec.better == "lower" else (0, -1)
        code = self.categories.codes[worst]
        if code is not None and any(sign * (x - code) > 0 for x in self.categories.left_out):
            message = (
                f"A non-responder is put in {self.levels[worst]!r}, the worst category that was "
                f"seen, but the file has a label for a worse one. List them all in {opt.levels}."
            )
            notices.append(Notice("levels-assumed", message))
        return replace(self, worst=worst)

    def with_non_responders(self, is_missing: Array) -> Self:
        y = np.full(len(is_missing), self.worst)
        y[~is_missing] = self.outcomes[0].y
        completed = replace(self, outcomes=(replace(self.outcomes[0], y=y),))
        return completed.with_scales([scale for _, scale in self.scales])

    def imputations(self, first_stage: FirstStage) -> CategoryImputations:
        missing = first_stage.trial.missing
        assert missing
        conflicts = {
            f"the strategy {COPY_INCREMENTS!r}": (missing.strategy == COPY_INCREMENTS).any(),
            f"{opt.shift} for non-responders": first_stage.spec.missing_outcomes == NON_RESPONDER,
        }
        refuse_unsupported("An ordinal outcome", conflicts, "Use mar or jump-to-reference")
        return CategoryImputations(first_stage, worst=self.worst or 0)

    # The outcome model

    def counts(self, trial: Trial) -> Array:
        """(arms, levels), in the fitted rows."""
        y = self.outcomes[0].y
        return np.array([np.bincount(y[own], minlength=self.width) for own in trial.members])

    def regression_family(
        self, trial: Trial, spec: Specification, family: Family, y: Array, rows: Array
    ) -> tuple[Family, Array]:
        counts, arms = self.counts(trial), range(len(trial.arms))
        names = list(map(trial.arm_name, arms)) if spec.arm_models == "baselines" else []
        own = cast(Cumulative, family).with_cuts(self.levels, counts, names, self.worst)
        return own, own.coded(y, trial.arm[rows])

    # The arms' values and the effects

    @cached_property
    def width(self) -> int:
        return len(self.levels)

    @cached_property
    def cuts(self) -> dict[Outcome, Array]:
        """Each way to split the trial's patients in two, with a mask of the levels above it."""
        (outcome,), positions = self.outcomes, np.arange(self.width)
        binary = cast(Cumulative, outcome.family).binary
        return {
            Outcome(
                f"{outcome.name} {self.categories.from_level(at)}", 1.0 * (outcome.y >= at), binary
            ): (positions >= at)
            for at in np.unique(outcome.y)[1:].tolist()
        }

    @cached_property
    def summaries(self) -> tuple[Summary, ...]:
        scales, scores = [scale for _, scale in self.scales], self.categories.scores
        summaries = []
        if not all(scale.at_each_cut for scale in scales):
            summaries.append(Summary(self.outcomes[0].name, measures.MEAN_SCORE, scores))
        if first := next((scale for scale in scales if scale.at_each_cut), None):
            summaries += [Summary(x.name, None, 1.0 * y, first.link) for x, y in self.cuts.items()]
        return tuple(summaries)

    @cached_property
    def measures(self) -> tuple[Measure, ...]:
        return tuple(each for _, scale in self.scales for each in self._measures_on(scale))

    def _measures_on(self, scale: Scale) -> Sequence[Measure]:
        (outcome,) = self.outcomes
        if scale == measures.ODDS_RATIO:
            return [measures.OddsRatio(scale, *cut) for cut in self.cuts.items()]
        if scale == measures.RISK_DIFFERENCE:
            return [Difference(scale, x, 1.0 * is_above) for x, is_above in self.cuts.items()]
        if scale == measures.SCORE_DIFFERENCE:
            return [Difference(scale, outcome, self.categories.scores)]
        return [(measures.WinOdds if scale.is_ratio else measures.MannWhitney)(scale, outcome)]

    def observed_values(self, y: Array) -> list[Array]:
        return [1.0 * (y == at) for at in range(self.width)]

    def expected_values(self, family: Family, mu: Array, aux: Array) -> list[Array]:
        return cast(Cumulative, family).chances(mu, aux)

    def covariance(
        self, family: Family, values: Sequence[Array] | Array, aux: Array, i: int, j: int
    ) -> Array:
        return values[i] * ((i == j) - values[j])

    def value_slopes(
        self, family: Family, eta: Array, aux: Array, shares: Array
    ) -> tuple[Array, Array, Array]:
        own = cast(Cumulative, family)
        densities = own.binary.mean_slope(eta - own.cut_points(aux)[:, None]) * shares
        by_aux = -densities.sum(axis=1, keepdims=True) * own.cut_slopes(aux)
        # A category's chance is the difference between those of its two cuts.
        by_eta, by_aux = (-np.diff(x, axis=0, prepend=0, append=0) for x in (densities, by_aux))
        return np.array(own.chances(eta, aux)) @ shares, by_eta, by_aux

    def standardize(self, predictor: Predictor) -> Iterator[Array]:
        yield marginal_shares(predictor)

    def synthesis_noise(self, predictor: Predictor) -> SynthesisNoise:
        return forecast_noise(predictor)

    def analyze(self, syntheses: Syntheses) -> tuple[Analyses, ArmDraws]:
        return analyze_counts(syntheses)

    def synthetic_columns(self, y: list[Array], taken: set[str]) -> dict[str, Any]:
        kind = pd.CategoricalDtype(list(self.levels), ordered=True)
        return {self.outcomes[0].name: pd.Categorical.from_codes(y[0], dtype=kind)}  # type: ignore[arg-type]

    def event_indicators(self) -> list[Array]:
        cuts = {x.outcome for x in self.measures if x.scale.at_each_cut}
        return [cut.y == side for cut in self.cuts if cut in cuts for side in (1, 0)]

    # Published results

    def published_results(
        self, rows: list["Entry"], sizes: "Sizes", trial: Trial, notices: list[Notice]
    ) -> dict[str | None, "Statistics"]:
        from pymim.endpoints.ordinal.published import counts_by_arm

        return counts_by_arm(rows, sizes, self.categories)

    def published_arms(
        self, arms: dict[str, "Statistics"], first_stage: FirstStage, notices: list[Notice]
    ) -> "PublishedArms":
        from pymim.endpoints.ordinal.published import read_published_shares

        if self.scales[1:]:
            raise InputError(
                "An indirect comparison of an ordinal outcome does not support several scales. "
                f"Give one {opt.scale}."
            )
        return read_published_shares(arms, self.categories, first_stage, notices)

    # Checks, messages and output

    def model_checks(self, checker: ModelChecker) -> list[ModelCheck]:
        return ordinal_checks(checker)

    def explain_undefined(self, in_syntheses: bool) -> str:
        return (
            f"where an arm has nobody on one side of a cut. Use {opt.scale('rd')} or "
            f"mann-whitney, or {opt.method('bayes')}, or merge sparse categories."
        )

    def estimand_words(self, problem: Problem) -> EstimandWords:
        scales = {scale for _, scale in self.scales}
        sentences = [f"The categories, from lowest to highest, are {' < '.join(self.levels)}."]
        if scales & {measures.MANN_WHITNEY, measures.WIN_ODDS}:
            sentences.append(
                "The Mann–Whitney probability is the chance that a patient on the first treatment "
                "is in a higher category than one on the second, with ties counted as half."
            )
        if measures.WIN_ODDS in scales:
            sentences.append("The win odds are the odds of that.")
        if any(scale.at_each_cut for scale in scales):
            sentences.append("There is an effect for being in each category or a higher one.")
        if self.worst is not None:
            sentences.append(f"A non-responder is put in the category {self.levels[self.worst]}.")
        return EstimandWords(note=" ".join(sentences))

    def sections(self, estimation: Estimation, means: list[ArmMean]) -> OrdinalSections:
        counts = self.counts(estimation.problem.trial)
        return OrdinalSections.of(estimation, self.categories, counts)

    def plots(self) -> dict[str, "Plot"]:
        from pymim.endpoints.ordinal.plots import plots_of

        return plots_of(self.categories)

    def r_counterpart(self) -> "RCounterpart":
        from pymim.endpoints.ordinal.r import OrdinalInR

        return OrdinalInR(self.categories, self.worst)
