"""What the endpoints for `Surv()` share: the horizon, and the models of a hazard."""

import itertools
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from pymim import limits
from pymim.endpoints.base import Endpoint, one_each
from pymim.endpoints.survival import reading
from pymim.endpoints.survival.curves import LOG_HR, TimeGrid
from pymim.endpoints.survival.families import SURVIVAL_FAMILIES, Piecewise
from pymim.endpoints.survival.model import ArmBaselines, SurvivalFamily, kinks_of
from pymim.errors import InputError, Notice, listing, opt
from pymim.estimands.measures import Scale
from pymim.estimators.base import Estimator
from pymim.estimators.unused_options import no_effect
from pymim.models.first_stage import FirstStage, regressions_of
from pymim.models.kaplan_meier import RiskSets, censored_at
from pymim.models.regression import Family, Outcome, Regression
from pymim.options import Inputs
from pymim.populations.measurement_error import error_option
from pymim.populations.trial import Trial
from pymim.problem import Problem
from pymim.reading.expressions.syntax import Name, Node, columns_in
from pymim.reading.formula import Formula
from pymim.reading.table import Table
from pymim.reading.time_units import column_unit
from pymim.specification import Specification
from pymim.stages.internals.tiles import BLOCK, Predictor
from pymim.support.arrays import Array
from pymim.support.progress import Advance

if TYPE_CHECKING:
    from pymim.endpoints.survival.published import PublishedPatients
    from pymim.published.arms import PublishedArms


def early_horizon_notices(regressions: Sequence[Regression], horizon: float) -> Iterator[Notice]:
    """About the event of interest."""
    own = [r for r in regressions if r.outcome == 0]
    times = np.concatenate([r.y[r.y[:, 1] == 1, 0] for r in own])
    early = int((times <= horizon).sum())
    if 4 * early < len(times) and horizon not in kinks_of(own):
        yield Notice(
            "early-horizon",
            f"Only {early} of the {len(times)} events come by the horizon, {horizon:g}, so the "
            "fitted risks up to then rest mostly on later events, and may be far from those seen. "
            f"Fit {opt.family('piecewise')} with its default knots and that {opt.horizon}, or "
            "censor all follow-up just after the horizon.",
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeToEvent(Endpoint):
    """Its outcome's `y` has a time, and 1 for the event of interest."""

    parts: tuple[Node, ...]  # the time and any event, as they were written
    grid: TimeGrid  # up to the horizon, which `prepare` decides

    families = SURVIVAL_FAMILIES
    noise_goal = 1 / 3  # event times cost ten times as much to simulate and analyse
    resampling_reason = (
        "Event times are resampled by default, which makes the combining rule exact."
    )

    @classmethod
    def family_of(
        cls, formula: Formula, table: Table, spec: Specification, notices: list[Notice]
    ) -> Family:
        """It also checks the formula, and the unit of the times."""
        reading.check_formula(formula)
        (family,), (link,) = one_each(spec.family, 1, "family"), one_each(spec.link, 1, "link")
        if family and family not in SURVIVAL_FAMILIES:
            raise InputError(
                f"The {family} family is not for Surv(). Choose from {listing(SURVIVAL_FAMILIES)}."
            )
        if len(timed := columns_in(formula.response_parts[0])) == 1:
            column_unit(table, timed[0], notices)
        return SURVIVAL_FAMILIES[family or Piecewise.name](link)

    @abstractmethod
    def grid_to(self, horizon: float, kinks: Array) -> TimeGrid:
        """`kinks` are the times at which a hazard jumps."""

    @abstractmethod
    def published_patients(
        self, inputs: Inputs, trial: Trial, spec: Specification, notices: list[Notice]
    ) -> "PublishedPatients": ...

    @abstractmethod
    def marginal_values(self, predictor: Predictor, blocks: range, advance: Advance) -> Array:
        """The arms' values in some blocks of draws."""

    @property
    def follow_up(self) -> Array:
        """Each patient's time, and 1 unless it is censored."""
        return self.y

    @property
    def family(self) -> SurvivalFamily:
        return cast(SurvivalFamily, self.outcomes[0].family)

    @property
    def y(self) -> Array:
        return self.outcomes[0].y

    @property
    def time(self) -> float:
        return self.grid.horizon

    @property
    def _chosen(self) -> set[Scale]:
        return {scale for _, scale in self.scales}

    def _extrapolates(self, trial: Trial) -> bool:
        return self.time > reading.follow_up_of(self.y, trial.fitted_arm)

    def check_options(self, trial: Trial, spec: Specification) -> None:
        if spec.knots and not self.family.has_knots:
            raise InputError(f"The {self.family.name} family has no knots. Remove {opt.knots}.")
        if spec.missing == "impute":
            raise InputError(f"Imputation does not support Surv(). Use {opt.missing('drop')}.")
        if spec.variance == "ye":
            raise InputError(
                f"{opt.variance('ye')} does not support Surv(). Use {opt.variance('robust')} "
                f"with {opt.target_uncertainty}."
            )
        if option := error_option(spec):
            raise InputError(f"{option} does not support Surv(). Remove it.")

    def unused_options(self, problem: Problem) -> Iterator[Notice]:
        given, family = problem.first_stage.given, self.family
        if given.alternative:
            return
        if given.is_set("knot_placement") and (type(family) is not Piecewise or given.knots):
            yield no_effect("knot_placement", "except on a piecewise baseline's default knots")
        if given.arm_models == "baselines" and len(problem.trial.arms) == 1:
            yield no_effect("arm_models", "in a study with one arm")
        elif given.arm_models == "baselines" and not (family.has_knots or family.aux_names):
            cause = f"in the {family.name} family, whose hazard is constant in every arm"
            yield no_effect("arm_models", cause, f"Choose another {opt.family}")

    def family_is_unused(self, problem: Problem) -> bool:
        return type(self.family) is not Piecewise

    def prepare(
        self, first_stage: FirstStage, inputs: Inputs, estimator: Estimator, notices: list[Notice]
    ) -> tuple[FirstStage, "PublishedArms | None"]:
        """Choose the horizon, which depends on whose Kaplan–Meier curves enter the estimate."""
        trial, spec, y, published = first_stage.trial, first_stage.spec, self.follow_up, None
        self.check_options(trial, spec)  # stage two may have added some
        files = (inputs.comparator_data, inputs.comparator_curve, inputs.comparator_at_risk)
        if any(file is not None for file in files):
            published = self.published_patients(inputs, trial, spec, notices)
        theirs = published.patients if published else {}
        needs_curves = self._chosen != {LOG_HR}
        curves: dict[str, Array] = {}
        if estimator.uses_weights and (needs_curves or estimator.has_outcome_model):
            curves |= {
                f"arm {x!r}": y[own] for x, own in zip(trial.arms, trial.members, strict=True)
            }
        # A model's curve can be compared with a published arm only through that arm's own curve.
        if needs_curves or (spec.unanchored and estimator.has_outcome_model):
            curves |= {f"the published arm {label!r}": x for label, x in theirs.items()}
        longest = reading.follow_up_of(self.y, trial.fitted_arm)
        steady = map(reading.steady_horizon, curves.values())
        ends = [longest, *(x[:, 0].max() for x in theirs.values()), *steady]
        horizon = float(spec.horizon or min(ends))
        may_change = first_stage.regressions and not first_stage.is_fitted
        if spec.horizon is None and may_change and y[y[:, 0] > horizon, 1].any():
            # A default horizon may need a knot, as a given one may.
            regressions = regressions_of(trial, replace(spec, horizon=horizon))
            first_stage = replace(first_stage, regressions=regressions)
        notices += reading.horizon_notices(trial, horizon, spec.by)
        if first_stage.regressions and estimator.has_outcome_model and not estimator.uses_weights:
            notices += early_horizon_notices(first_stage.regressions, horizon)
        reads_end = any(x.of_proportions for x in self._chosen - {LOG_HR})
        notices += reading.few_at_risk_notices(curves, horizon, reads_end)
        is_stated = spec.comparator_estimate is not None or spec.comparator_ratio is not None
        if is_stated and spec.horizon is None:
            notices.append(self._published_horizon_notice(horizon))
        if published:
            published.check_follow_up(horizon)
        if estimator.uses_weights and horizon > longest:
            raise InputError(
                f"{opt.method(estimator.name)} uses the observed outcomes, so it cannot go beyond "
                f"follow-up. Lower {opt.horizon}, or use {opt.method('mim')}."
            )
        endpoint = replace(self, grid=self.grid_to(horizon, kinks_of(first_stage.regressions)))
        first_stage = replace(first_stage, trial=replace(trial, endpoint=endpoint))
        return first_stage.with_settings(horizon=horizon), published

    def _published_horizon_notice(self, horizon: float) -> Notice:
        time = "the median follow-up in their trial"
        if LOG_HR not in self._chosen:
            time = "the time at which they took it"
        return Notice(
            "published-horizon",
            "A published effect on a time to an event depends on how long its patients were "
            f"followed, and ours is taken up to the default horizon, {horizon:g}. If those differ, "
            f"the comparison is biased. Set {opt.horizon} to {time}.",
        )

    def arm_models(self, trial: Trial, spec: Specification) -> str:
        """Differences in survival are biased if the treatment's hazard ratio is wrongly taken as
        constant, and testing that assumption does not protect them."""
        is_default = spec.arm_models == "auto" and not spec.family and len(trial.arms) > 1
        if is_default and self._chosen != {LOG_HR}:
            return "baselines"
        return super().arm_models(trial, spec)

    def scale_notices(self, fitted: FirstStage) -> list[Notice]:
        if (
            fitted.spec.arm_models != "shared"
            or self.arm_models(fitted.trial, fitted.given) == "shared"
        ):
            return []
        message = (
            "The model was fitted for a hazard ratio, and takes that as constant, which biases a "
            "difference in survival if the effect is delayed or wanes. Give fit_outcome_model() "
            f"this scale, or {opt.arm_models('baselines')}."
        )
        return [Notice("hazards-assumed-proportional", message)]

    def regression_family(
        self, trial: Trial, spec: Specification, family: Family, y: Array, rows: Array
    ) -> tuple[Family, Array]:
        if not y[:, 1].any():
            raise InputError(
                f"There are no events to fit a baseline to. Use {opt.arm_models('shared')}."
            )
        knots, adaptive = spec.knots or None, spec.knot_placement == "adaptive"
        pooled = cast(SurvivalFamily, family).adapted_to(y, knots, adaptive, spec.horizon)
        if spec.arm_models != "baselines":
            return pooled, y
        y = np.column_stack([y, trial.arm[rows]])
        labels = list(map(trial.arm_name, range(len(trial.arms))))
        return ArmBaselines(pooled, y, labels, knots, adaptive, spec.horizon), y

    def model_variants(self, first_stage: FirstStage) -> list[dict[str, Any]]:
        spec = first_stage.spec
        is_given = first_stage.given.is_set("arm_models")
        models = [spec.arm_models] if is_given else [spec.arm_models, "shared"]
        pairs = itertools.product(models, (spec.knot_placement, "quantiles"))
        return [{"arm_models": model, "knot_placement": placement} for model, placement in pairs]

    def standardize(self, predictor: Predictor) -> Iterator[Array]:
        blocks, step = predictor.blocks, limits.KEPT_CURVES // BLOCK
        with predictor.progress("Averaging over the target") as advance:
            for first in blocks[::step]:
                yield self.marginal_values(predictor, blocks[first : first + step], advance)

    def named_columns(self, times: Array, events: Any, taken: set[str]) -> dict[str, Any]:
        """A synthesis's. They have the trial's own names, where Surv() was given plain columns."""
        values, columns = {"time": np.minimum(times, self.time), "event": events}, {}
        for node, plain in zip([*self.parts, None], values, strict=False):
            name = node.name if isinstance(node, Name) else plain
            columns[f".{name}" if name in taken else name] = values[plain]
        return columns

    def crude_residuals(self, trial: Trial) -> Array:
        sets = RiskSets(censored_at(self.y, self.time))
        return sets.is_event - sets.until_exit(sets.events / sets.at_risk)

    def event_indicators(self) -> list[Array]:
        return [censored_at(self.y, self.time)[:, 1] == 1]

    def event_risk(self, outcome: Outcome) -> float:
        return float(self.event_indicators()[0].mean())

    @property
    def is_published_as_events(self) -> bool:
        return True

    @property
    def outcome_columns(self) -> Sequence[str]:
        return [name for part in self.parts for name in columns_in(part)]

    def explain_zero_variance(self) -> str:
        return (
            f"An effect has no variance, as when nobody is left by the horizon, {self.time:g}. "
            f"Give {opt.horizon} in the units of the times, and the treatment a main effect."
        )
