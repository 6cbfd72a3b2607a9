"""The result of one analysis, from either engine and any method."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from pymim.api.provenance import describe_provenance
from pymim.errors import InputError, PymimError
from pymim.estimands.arms import ArmMean
from pymim.estimands.comparator import CommonArmRow
from pymim.estimands.decisions import Decisions
from pymim.estimands.effects import Effect, Effects, JointTest, Unadjusted, unadjusted_effects
from pymim.estimators.base import Estimation
from pymim.estimators.bayesian import BayesianEstimation, posterior_of, syntheses_of
from pymim.estimators.checks.data import modifiers
from pymim.estimators.missing_outcomes import (
    ShiftedEffect,
    shift_tipping_points,
    visit_summaries,
)
from pymim.estimators.model_averaging import AveragedModel
from pymim.estimators.network import NetworkEstimation
from pymim.estimators.registry import estimator_of, trusts_variance
from pymim.estimators.sensitivity import Assumption, Robustness, robustness, tipping_points
from pymim.estimators.subgroups import subgroup_arms, subgroup_effects, target_subgroups
from pymim.estimators.weighted import WeightedEstimation
from pymim.estimators.weights import weighting_of
from pymim.models.model_check import ModelCheck
from pymim.models.sampling.posterior import (
    Posterior,
    draws_frame,
    parameter_table,
    prior_table,
    to_arviz,
)
from pymim.options import Settings
from pymim.populations.overlap import Overlap
from pymim.populations.trial import Trial
from pymim.populations.unmeasured import describe_unmeasured
from pymim.problem import Problem
from pymim.report.draws import indirect_draws_frame
from pymim.report.effects import estimated_effects, interval_title
from pymim.report.estimand import describe_estimand
from pymim.report.record import (
    ArmCount,
    DataCounts,
    EndpointSections,
    ModelEffect,
    Record,
    SweptEffect,
)
from pymim.report.summary import fit_summary
from pymim.stages.synthesize import Syntheses
from pymim.support.arrays import Array
from pymim.support.display import SEE_SUMMARY, Card, Documented, Folder, Text
from pymim.support.serialization import to_json
from pymim.support.threads import one_blas_thread

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _frame(rows: Iterable[Any], row_type: Any = None) -> pd.DataFrame:
    columns = [x.name for x in fields(row_type)] if row_type else None
    return pd.DataFrame(to_json(list(rows)), columns=columns)


def _rows(table: Effects | None) -> tuple[Effect, ...]:
    return table.effects if table else ()


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Effects, Documented):
    """The result of one analysis. It has all that `Effects` has, for the trial's own contrasts.

    Attributes
    ----------
    headline : Effects
        The effects that answer the question: `indirect` if there is a comparator.
    checks : tuple of ModelCheck
        The checks of the model and the data.
    population : Effects or None
        If the trial is its own target, the effects in the population that it samples.
    overall, interaction_test : Effects or JointTest, or None
        With subgroups: the effects in the whole target, and the test that all have the same.

    Examples
    --------
    >>> trial, target = pymim.example_data()
    >>> published = {"comparator_estimate": -0.3, "comparator_std_error": 0.2}
    >>> result = pymim.mim("y ~ trt * x1", trial, "trt", target, method="delta", **published)
    >>> round(result.estimate, 2), round(result.headline.estimate, 2)
    (-0.73, -0.43)
    """

    estimation: Estimation
    engine_provenance: dict[str, Any]
    checks: tuple[ModelCheck, ...]
    population: Effects | None
    interaction_test: JointTest | None
    assumptions: tuple[Assumption, ...]
    common_arm_rows: tuple[CommonArmRow, ...]
    averaged: tuple[AveragedModel, ...]
    decisions: Decisions = field(default_factory=Decisions)
    whole_target: Estimation | None = None  # with subgroups, the same analysis without them
    swept: dict[float, Effects] = field(default_factory=dict)  # by an unmeasured covariate's mean
    shifted_effects: tuple[ShiftedEffect, ...] = ()
    subgroup_results: tuple["Result", ...] = ()  # one for each column of `subgroups`

    @property
    def problem(self) -> Problem:
        return self.estimation.problem

    @property
    def overall(self) -> Effects | None:
        return self.whole_target.effects if self.whole_target else None

    @property
    def indirect(self) -> Effects | None:
        """The effects against the published comparator, if one was given."""
        return self.estimation.indirect

    @property
    def headline(self) -> Effects:
        """The effects that the summary shows first: `indirect` if there is a comparator, anchored
        or not, and otherwise the trial's own."""
        return replace(self.indirect, warnings=self.warnings) if self.indirect else self

    @cached_property
    def naive(self) -> Effects | None:
        """The indirect comparison with no adjustment for the populations."""
        comparison, first_stage = self.problem.comparison, self.problem.first_stage
        return (
            comparison.naive(first_stage, trusts_variance(first_stage.spec)) if comparison else None
        )

    @property
    def common_arm(self) -> tuple[dict[str, Any], ...]:
        """The common arm of an anchored comparison, as we predict it and as it was published."""
        return tuple(to_json(self.common_arm_rows))

    @property
    def estimand(self) -> str:
        """What was estimated, in words."""
        return describe_estimand(self.problem)

    @property
    def settings(self) -> dict[str, Any]:
        """Every option as resolved; None for those that the method does not use."""
        return self._settings.to_dict()

    @cached_property
    def _settings(self) -> Settings:
        resolved: dict[str, Any] = dict.fromkeys(("sampler", "synthesis", "synthesis_size"))
        resolved |= self.estimation.resolved
        has_priors = (
            estimator_of(self.problem.spec).has_posterior and resolved["sampler"] != "given"
        )
        resolved["prior_scaling"] = self.problem.first_stage.prior_scaling if has_priors else None
        return Settings(**vars(self.problem.spec) | resolved)

    @cached_property
    def provenance(self) -> dict[str, Any]:
        """The versions of the software, and the hashes of the inputs."""
        return describe_provenance(self.problem) | self.engine_provenance

    @cached_property
    def means(self) -> list[ArmMean]:
        """Each arm's marginal mean in the target."""
        return self.estimation.arms.means(self.problem.estimand, self.problem.spec.conf_level)

    @property
    def means_frame(self) -> pd.DataFrame:
        """`means`, with a row for each."""
        return _frame(self.means, ArmMean)

    @property
    def unadjusted(self) -> list[Unadjusted]:
        """The raw comparisons of the trial's arms. Several studies have none."""
        if self.problem.spec.is_network:
            return []
        return unadjusted_effects(self.problem.first_stage, trusts_variance(self.problem.spec))

    @property
    def unadjusted_frame(self) -> pd.DataFrame:
        """`unadjusted`, with a row for each."""
        return _frame(self.unadjusted, Unadjusted)

    @cached_property
    def _sections(self) -> EndpointSections:
        return self.problem.trial.endpoint.sections(self.estimation, self.means)

    def _section(self, name: str) -> pd.DataFrame:
        return _frame(self._sections.table(name))

    @property
    def distribution(self) -> pd.DataFrame:
        """For an ordinal outcome, each arm's share of the target in each category."""
        return self._section("distribution")

    @property
    def curves(self) -> pd.DataFrame:
        """Each arm's survival in the target, or its cumulative incidence of each competing cause,
        up to the horizon, with pointwise intervals."""
        return self._section("curves")

    @property
    def medians(self) -> pd.DataFrame:
        """Each arm's median survival in the target; missing where it is not reached by the horizon
        or, for MAIC, by the end of follow-up."""
        return self._section("medians")

    @property
    def curve_draws(self) -> pd.DataFrame:
        """With `times`, a row for each treatment and draw, and its survival at each time."""
        return self.problem.trial.endpoint.curve_draws(self.estimation)

    @property
    def indirect_draws(self) -> pd.DataFrame:
        """Draws of each indirect effect, or with several studies, of every pair's."""
        return indirect_draws_frame(self.estimation)

    @property
    def rates(self) -> pd.DataFrame:
        """With an offset, each arm's events per unit of exposure in the target."""
        return _frame(getattr(self._sections, "rates", ()))

    @property
    def models(self) -> pd.DataFrame:
        """Each model that was averaged, with its weight and its effects."""
        return _frame(self._model_effects())

    def _model_effects(self) -> Iterator[ModelEffect]:
        is_stacked = self.problem.spec.model_weights == "stacking"
        for number, model in enumerate(self.averaged, 1):
            spec = model.estimation.problem.spec
            for effect in model.estimation.headline.effects:
                yield ModelEffect(
                    model=number, formula=spec.formula, family=spec.family[0], effect=effect,
                    weight=model.weight, elpd_loo=model.criterion if is_stacked else None,
                    log_marginal_likelihood=None if is_stacked else model.criterion,
                )  # fmt: skip

    @property
    def sensitivity(self) -> pd.DataFrame:
        """The effects at each mean that was tried for an unmeasured covariate."""
        return _frame(self._swept_effects())

    def _swept_effects(self) -> Iterator[SweptEffect]:
        for name, _ in self.problem.spec.unmeasured:
            words = describe_unmeasured(name, self.problem.trial)
            for value, table in self.swept.items():
                yield from (SweptEffect(name, words, value, effect) for effect in table.effects)

    @property
    def league(self) -> pd.DataFrame:
        """With several studies, the effect of every pair of treatments in the target."""
        return _frame(self.record.league or ())

    @property
    def subgroups(self) -> pd.DataFrame:
        """The effect in each subgroup, with its patients, events and test of interaction."""
        return _frame(self.record.subgroups)

    @property
    def adjusted(self) -> pd.DataFrame:
        """The headline effects with p-values, and any intervals, that allow for multiplicity."""
        return _frame(self.decisions.adjusted)

    @property
    def non_inferiority(self) -> pd.DataFrame:
        """The one-sided test of each headline effect against the margin."""
        return _frame(self.decisions.non_inferiority)

    @property
    def shifts(self) -> pd.DataFrame:
        """The tipping-point table: the effects at each shift, with a column for each arm's."""
        rows = to_json(self.shifted_effects)
        return pd.DataFrame(
            [{f"shift_{arm}": x for arm, x in row.pop("shifts").items()} | row for row in rows]
        )

    @property
    def visits(self) -> pd.DataFrame:
        """By visit and arm: the patients observed and dropped out, and any adjusted mean."""
        return _frame(self.record.visits)

    @property
    def robustness(self) -> pd.DataFrame:
        """The test against `null`, the bias that would overturn it, and E-values."""
        return _frame(self._robustness())

    def _robustness(self) -> Iterable[Robustness]:
        is_wanted = self.indirect or self.problem.spec.null is not None
        return robustness(self.headline, self.problem) if is_wanted else ()

    @property
    def weights(self) -> Array:
        """Each analysed patient's weight, with a mean of one."""
        if not isinstance(self.estimation, WeightedEstimation):
            raise InputError("This result has no weights. Use a weighting method.")
        return self.estimation.weighting.weights / self.estimation.weighting.weights.mean()

    @property
    def effect_draws(self) -> Array:
        """(draws, effects): the effect in each posterior draw or bootstrap resample."""
        return self.estimation.arms.effect_draws

    @property
    def posterior(self) -> Posterior:
        return posterior_of(self.estimation)

    @property
    def syntheses(self) -> Syntheses:
        """The M synthetic data sets."""
        return syntheses_of(self.estimation)

    @property
    def draws(self) -> pd.DataFrame:
        """The M posterior draws, under R's coefficient names."""
        return draws_frame(self.problem.first_stage, self.posterior)

    def to_arviz(self) -> Any:
        """All sampled draws, by chain, as ArviZ data."""
        return to_arviz(self.problem.first_stage, self.posterior)

    def prior_summary(self) -> pd.DataFrame:
        """Each parameter's prior, after scaling."""
        return pd.DataFrame(prior_table(self.problem.first_stage))

    def _overlap(self) -> Overlap | None:
        if self.problem.overlap is None:
            return None
        try:
            ess = (getattr(self.estimation, "weighting", None) or weighting_of(self.problem)).ess
        except PymimError:  # no weights reach the target
            ess = None
        return replace(self.problem.overlap, ess=ess)

    @cached_property
    @one_blas_thread()
    def record(self) -> Record:
        """The typed sections from which the JSON and the reports are made."""
        problem, found, trial = self.problem, self.estimation, self.problem.trial
        has_draws = isinstance(found, BayesianEstimation)
        network = found if isinstance(found, NetworkEstimation) else None
        return Record(
            estimand=self.estimand,
            effects=self.effects,
            means=tuple(self.means),
            arms=tuple(_network_counts(network) if network else _arm_counts(trial)),
            measures={
                f"{x.outcome.name}: {x.scale}": x.scale.words for x in trial.endpoint.measures
            },
            labels=problem.labels,
            sections=self._sections,
            unadjusted=tuple(self.unadjusted),
            indirect=_rows(self.indirect),
            population=_rows(self.population),
            overall=_rows(self.overall),
            comparator=problem.comparison.comparator if problem.comparison else None,
            common_arm=self.common_arm_rows,
            naive=_rows(self.naive),
            weights=found.weighting.summary() if isinstance(found, WeightedEstimation) else None,
            network=network.summary if network else None,
            league=network.league if network else None,
            covariance=None if self.covariance is None else self.covariance.tolist(),
            joint_test=self.joint_test,
            interaction_test=self.interaction_test,
            adjusted=self.decisions.adjusted,
            non_inferiority=self.decisions.non_inferiority,
            subgroups=tuple(
                row
                for each in self.subgroup_results
                for row in subgroup_effects(each.estimation, each.interaction_test)
            ),
            subgroup_arms=tuple(subgroup_arms(problem)),
            target_subgroups=tuple(target_subgroups(problem.target)),
            modifiers=network.summary.modifiers if network else tuple(modifiers(problem)),
            checks=self.checks,
            data=DataCounts(trial.counts, problem.target.counts),
            overlap=self._overlap(),
            summary_fit=problem.target.summary_fit,
            as_read=problem.target.as_read,
            assumptions=self.assumptions,
            models=tuple(self._model_effects()),
            sensitivity=tuple(self._swept_effects()),
            tipping_points=tuple(tipping_points(self.swept, problem.spec)),
            visits=tuple(visit_summaries(found)),
            shifts=self.shifted_effects,
            shift_tipping_points=tuple(shift_tipping_points(self.shifted_effects, problem.spec)),
            robustness=tuple(self._robustness()),
            parameters=parameter_table(problem.first_stage, self.posterior) if has_draws else (),
            priors=prior_table(problem.first_stage)
            if has_draws and self._settings.prior_scaling
            else (),
            settings=self._settings,
            diagnostics=self.diagnostics,
            warnings=self.warnings,
            provenance=self.provenance,
        )

    def to_dict(self) -> dict[str, Any]:
        """The JSON document."""
        return self.record.to_dict()

    def summary(self) -> str:
        """The effects, the checks and the warnings, as text."""
        return Text(fit_summary(self.record))

    def _card(self) -> Card:
        spec, rows = self.problem.spec, self._warning_rows()
        comparator = self.problem.comparison.comparator if self.problem.comparison else None
        for kind, effect in estimated_effects(self.effects, _rows(self.indirect), comparator):
            label, figures = effect.in_brief()
            is_indirect = comparator and kind == comparator.row_kind
            rows.append((f"{label}, {kind}" if is_indirect else label, figures))
        return Card(
            f"Result of {estimator_of(spec).title}, with {interval_title(spec)}s", rows, SEE_SUMMARY
        )

    # The rest import what they need when called, since matplotlib is slow to load.

    def plot(
        self,
        kind: str = "forest",
        ax: Any = None,
        *,
        better: Literal["lower", "higher"] | None = None,
    ) -> "Figure":
        """One of forest, overlap, posterior, trace, residuals, ppc (posterior predictive check),
        weights, balance, propensity, network, network-fit, sensitivity, subgroups, visits, dropout
        and tipping-point; for Surv(), also curves, hazard-ratio, indirect-hazard-ratio,
        extrapolation, kaplan-meier, network-curves and proportional-hazards; for competing risks,
        curves and aalen-johansen; for an ordinal outcome, distribution and proportional-odds.

        `ax` is a matplotlib Axes to draw on, or a sequence with one for each panel. `better` says
        if a lower or higher risk, mean or hazard is better, so that the forest's sides read
        "Favours".
        """
        from pymim.report.folder import plot

        return plot(self.estimation, self.record, kind, ax, better)

    def save(
        self,
        folder: Folder,
        *,
        overwrite: bool = False,
        export: tuple[str, ...] = (),
        title: str | None = None,
        better: Literal["lower", "higher"] | None = None,
    ) -> None:
        """Writes record.json, tables and report.html, and any further files named in `export`.

        `title` heads the report, and `better` is as in `plot`.
        """
        from pymim.report.folder import save_result

        save_result(
            self.estimation, self.record, folder, overwrite, export, title=title, better=better
        )

    def export(self, what: str, path: Folder, *, overwrite: bool = False) -> None:
        """Writes effects, means, curves, distribution, league, draws, syntheses, curve-draws,
        indirect-draws or population as .csv or .rds, or an R script as .R.

        The script "qc" is short, and starts from the source files. The longer "script" holds the
        prepared rows.
        """
        from pymim.report.export import export

        export(self.estimation, self.record, what, path, overwrite)


def _arm_counts(trial: Trial) -> Iterator[ArmCount]:
    for outcome in dict.fromkeys(measure.outcome for measure in trial.endpoint.measures):
        events = outcome.family.events(outcome.y)
        for label, rows in zip(trial.arms, trial.members, strict=True):
            count = None if events is None else int(events[rows].sum())
            yield ArmCount(label, outcome.name, trial.counts.arms[label], count)


def _network_counts(found: NetworkEstimation) -> Iterator[ArmCount]:
    """Each treatment's patients and events, in all studies."""
    trial = found.problem.trial
    for label in trial.arms:
        own = [arm for arm in found.summary.arms if arm.arm == label]
        events = None if own[0].events is None else round(sum(arm.events or 0 for arm in own))
        yield ArmCount(label, trial.outcomes[0].name, round(sum(arm.n for arm in own)), events)
