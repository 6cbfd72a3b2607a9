"""Turns inputs and settings into a checked problem. Nothing past this module checks input again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pymim.data.index.follow_up import follow_up_of, read_knots
from pymim.data.index.horizon import (
    few_at_risk_notices,
    horizon_notices,
    steady_horizon,
    unknown_follow_up_notices,
)
from pymim.errors import InputError, Notice, listing, suggest
from pymim.models.design import check_smooths, learn_encoding
from pymim.models.regression import (
    Regression,
    chosen_scaling,
    default_prior_mask,
    scaled_priors,
    treatment_interactions,
    whitening_basis,
    with_qr_priors,
)
from pymim.options import INDIRECT_OPTIONS, TABLES, Inputs, flag_of
from pymim.outcomes.arm_baselines import ArmBaselines
from pymim.outcomes.measures import Measure
from pymim.outcomes.survival import SurvivalKind
from pymim.outcomes.time_grid import time_grid
from pymim.populations.measurement_error import check_trial_errors
from pymim.populations.missing import filled
from pymim.populations.overlap import Overlap, coding_notices, measure_overlap
from pymim.populations.target import Target, read_target
from pymim.populations.trial import Trial, read_trial
from pymim.populations.unmeasured import completed, read_unmeasured
from pymim.reading.expressions.values import take_rows
from pymim.reading.files import Source
from pymim.reading.table import Table
from pymim.specification import Specification
from pymim.support.arrays import Array

# What reads published results is imported only when there are some, to spare start-up time.
if TYPE_CHECKING:
    from pymim.data.targets.comparator import Comparator
    from pymim.data.targets.competitor import Competitor


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The outcome model, declared. It has a regression for each outcome, or outcome and arm."""

    spec: Specification  # with the family, scale, reference and event as resolved
    trial: Trial
    regressions: tuple[Regression, ...]
    given: Specification  # before anything was resolved

    @property
    def has_latent_covariates(self) -> bool:
        return bool(self.trial.incomplete or self.spec.measurement_error)

    @property
    def is_plain(self) -> bool:
        """Whether its regressions are independent GLMs."""
        return len(self.trial.outcomes) == 1 and not self.has_latent_covariates

    @property
    def prior_scaling(self) -> str:
        """As resolved."""
        return "qr" if self.regressions[0].has_qr_priors else "rstanarm"

    @property
    def parameter_names(self) -> list[str]:
        return [name for regression in self.regressions for name in regression.parameter_names]

    def with_settings(self, **changes: Any) -> "FirstStage":
        return replace(self, spec=replace(self.spec, **changes))

    def by_regression(self, draws: Array) -> list[Array]:
        """(..., parameters) cut into each regression's own."""
        widths = [len(regression.parameter_names) for regression in self.regressions]
        return np.split(draws, np.cumsum(widths)[:-1], axis=-1)


@dataclass(frozen=True, eq=False)
class Problem:
    first_stage: FirstStage
    target: Target
    overlap: Overlap | None
    comparator: "Comparator | None"
    inputs: Inputs
    tables: dict[str, Table]  # the inputs as read, by role
    option_notices: tuple[Notice, ...] = ()
    doubts: tuple[Notice, ...] = ()  # about the target's coding, and the published effect
    competitor: "Competitor | None" = None
    alternatives: tuple["Problem", ...] = ()  # other models of the same data
    lacking: Target | None = None  # as it was read, without its unmeasured covariate

    @property
    def spec(self) -> Specification:
        return self.first_stage.spec

    @property
    def trial(self) -> Trial:
        return self.first_stage.trial

    @property
    def notices(self) -> list[Notice]:
        overlap = self.overlap.notices if self.overlap else []
        return [
            *self.option_notices,
            *self.trial.notices,
            *self.target.notices,
            *self.doubts,
            *overlap,
        ]

    def with_settings(self, **changes: Any) -> "Problem":
        """For settings that do not change how data are read, such as the method or seed."""
        others = tuple(other.with_settings(**changes) for other in self.alternatives)
        return replace(
            self, first_stage=self.first_stage.with_settings(**changes), alternatives=others
        )


def _asks_for_comparator(inputs: Inputs, spec: Specification) -> bool:
    return any(
        getattr(inputs, name) is not None if name in TABLES else spec.is_set(name)
        for name in INDIRECT_OPTIONS
    )


def prepare(
    inputs: Inputs,
    spec: Specification,
    means_suffice: bool = False,
    uses_own_curves: Callable[[Measure], bool] = lambda scale: False,
) -> Problem:
    """`means_suffice` where only a published target's means will be used. `uses_own_curves` says
    on which scales the estimate rests on the trial's Kaplan–Meier curves."""
    first_stage, competitor = declare_first_stage(inputs.index, spec), None
    trial, published = first_stage.trial, {}
    if _asks_for_comparator(inputs, spec):
        from pymim.data.targets.comparator import compared_patients
        from pymim.data.targets.competitor import read_competitor

        if competitor := read_competitor(inputs, trial, spec):
            published = compared_patients(competitor, trial, spec)
    if trial.horizon is None:
        return add_target(first_stage, inputs, competitor, means_suffice)
    curves: dict[str, Array] = {}
    scales = trial.outcomes[0].scales
    if any(map(uses_own_curves, scales)):
        y, arm = trial.outcomes[0].y, trial.arm[trial.fitted]
        curves |= {f"arm {label!r}": y[arm == at] for at, label in enumerate(trial.arms)}
    # A model's curve can be set against a published arm only through that arm's own curve.
    if (spec.unanchored and not means_suffice) or not all(scale.is_fit for scale in scales):
        curves |= {f"the published arm {label!r}": y for label, y in published.items()}
    if spec.horizon is None:
        ends = [float(y[:, 0].max()) for y in published.values()]
        horizon = min([trial.horizon, *ends, *map(steady_horizon, curves.values())])
        first_stage = with_horizon(first_stage.with_settings(horizon=horizon))
    problem = add_target(first_stage, inputs, competitor, means_suffice)
    return replace(problem, doubts=(*problem.doubts, *few_at_risk_notices(problem.trial, curves)))


def declare_first_stage(index: Source, spec: Specification) -> FirstStage:
    if not spec.treatment and not spec.unanchored:
        raise InputError(
            "Name the column that holds the arm with --treatment. A study with one arm needs "
            "--unanchored."
        )
    trial = read_trial(index, spec)
    outcomes, given = trial.outcomes, spec
    spec = replace(
        spec,
        arm_models=chosen_arm_models(trial, spec),
        variance=spec.variance_in_force,
        reference=trial.arms[0] if trial.arms[1:] else None,
        event=",".join(o.event or "" for o in outcomes) if any(o.event for o in outcomes) else None,
        family=",".join(outcome.family.name for outcome in outcomes),
        link=",".join(outcome.family.link for outcome in outcomes),
        scale=",".join(scale.name for outcome in outcomes for scale in outcome.scales),
    )
    _check_survival_options(trial, spec)
    check_smooths(trial.formula, spec)
    check_trial_errors(trial, spec)
    first_stage = FirstStage(spec, trial, regressions_of(trial, spec), given)
    _check_priors_apply(first_stage)
    return with_horizon(first_stage)


def chosen_arm_models(trial: Trial, spec: Specification) -> str:
    """Differences in survival are biased if the treatment's hazard ratio is wrongly taken as
    constant, and testing that assumption does not protect them."""
    if spec.arm_models != "auto":
        return spec.arm_models
    is_default = trial.survival_family and spec.family is None and len(trial.arms) > 1
    if is_default and not all(scale.is_fit for scale in trial.outcomes[0].scales):
        return "baselines"
    return "shared"


def _check_survival_options(trial: Trial, spec: Specification) -> None:
    family = trial.outcomes[0].family
    if spec.knots is not None and not family.has_knots:
        raise InputError(f"The {family.name} family has no knots. Remove --knots.")
    if not family.is_censored:
        if spec.arm_models == "baselines":
            raise InputError("--arm-models baselines is for a Surv() outcome. Use separate.")
        return
    if spec.missing == "impute":
        raise InputError("Imputation is not built for Surv(). Use --missing drop.")
    if spec.variance == "ye":
        raise InputError(
            "--variance ye and --strata are not built for Surv(). Put the strata in the formula, "
            "and use --variance robust with --target-uncertainty."
        )


def with_horizon(first_stage: FirstStage) -> FirstStage:
    """With the horizon resolved, and the times at which curves are held."""
    trial, horizon = first_stage.trial, first_stage.spec.horizon
    if not trial.survival_family:
        if horizon is not None:
            raise InputError("--horizon is for a Surv() outcome. Remove it.")
        return first_stage
    horizon = float(horizon or follow_up_of(trial.outcomes[0].y, trial.arm[trial.fitted]))
    grid = time_grid(horizon, np.concatenate([r.survival.kinks for r in first_stage.regressions]))
    trial = replace(trial, outcomes=(replace(trial.outcomes[0], grid=grid),))
    return replace(first_stage.with_settings(horizon=horizon), trial=trial)


def regressions_of(trial: Trial, spec: Specification) -> tuple[Regression, ...]:
    everyone = tuple(range(len(trial.arms)))
    arm_sets = [(arm,) for arm in everyone] if spec.arm_models == "separate" else [everyone]
    regressions = tuple(
        _regression(trial, spec, outcome, arms)
        for outcome in range(len(trial.outcomes))
        for arms in arm_sets
    )
    if chosen_scaling(spec, regressions) == "qr":
        return tuple(map(with_qr_priors, regressions))
    return regressions


_SUMMARY_OPTIONS = ("marginals", "target_names", "target_columns")


def add_target(
    first_stage: FirstStage,
    inputs: Inputs,
    competitor: "Competitor | None" = None,
    means_suffice: bool = False,
) -> Problem:
    trial, spec = first_stage.trial, first_stage.spec
    tables = {"index": trial.table}
    summary = lacking = comparator = None
    name, means = read_unmeasured(spec, trial) if spec.unmeasured else (None, [])
    measured = replace(trial, unmeasured=name) if name else trial
    if inputs.target_summary is not None:
        from pymim.published.population.target import check_shapes, summary_target
        from pymim.published.tables.summary import read_summary

        if inputs.target is not None:
            raise InputError("Give --target or --target-summary, not both.")
        summary = read_summary(inputs.target_summary, measured, spec)
        target, more = summary_target(
            summary, inputs.target_correlation, measured, spec, means_suffice
        )
        tables |= {"target_summary": summary.table} | more
        for regression in () if name else first_stage.regressions:
            check_shapes(target, regression.encoding, trial)
    elif inputs.target_correlation is not None or any(map(spec.is_set, _SUMMARY_OPTIONS)):
        given = next(filter(spec.is_set, _SUMMARY_OPTIONS), "target_correlation")
        raise InputError(f"{flag_of(given)} needs --target-summary. Add it.")
    else:
        target = read_target(inputs.target, measured, spec)
        tables |= {} if inputs.target is None else {"target": target.table}
    doubts = [*horizon_notices(trial, spec.by), *coding_notices(measured, target)]
    doubts += competitor.notices if competitor else ()
    if summary is not None or _asks_for_comparator(inputs, spec):
        from pymim.data.targets.comparator import read_comparator

        arms = inputs.comparator_arms
        comparator = read_comparator(arms, competitor, summary, trial, spec, doubts)
    if comparator and comparator.source == "stated" and first_stage.given.horizon is None:
        doubts += unknown_follow_up_notices(trial)
    if trial.outcomes[0].further_scales and (comparator or spec.by):
        raise InputError(
            "Several scales are not built with --by or an indirect comparison. Give one --scale."
        )
    if comparator:
        tables |= comparator.tables
        target = replace(target, known_arm=comparator.known_arm)
    if target.known_arm and trial.formula.offsets and target.has_offset:
        raise InputError(
            "An unanchored comparison of rates is per unit exposure. Remove the offset's column "
            "from the target."
        )
    if comparator and target.trial_rows is not None:
        raise InputError(
            "An indirect comparison needs the comparator trial's population. Give --target-summary "
            "or --target."
        )
    if name:
        if target.trial_rows is not None or target.table.has(name):
            raise InputError(
                f"--unmeasured is for a target that lacks {name!r}, and this one has it. Give "
                "another target, or remove the option."
            )
        lacking, target = target, completed(target, trial, name, means[0])
    overlap = measure_overlap(trial, target)
    return Problem(
        first_stage,
        target,
        overlap,
        comparator,
        inputs,
        tables,
        doubts=tuple(doubts),
        competitor=competitor,
        lacking=lacking,
    )


def _regression(
    trial: Trial, spec: Specification, outcome: int, arms: tuple[int, ...]
) -> Regression:
    separate = len(arms) < len(trial.arms)
    chosen = trial.arm[trial.fitted] == arms[0] if separate else np.ones(len(trial.fitted), bool)
    rows, y = trial.fitted[chosen], trial.outcomes[outcome].y[chosen]
    formula = trial.formula.without(trial.treatment) if separate else trial.formula
    family = trial.outcomes[outcome].family
    parts = [trial.outcomes[outcome].name] if len(trial.outcomes) > 1 else []
    if separate:
        parts.append(trial.arm_name(arms[0]))
    columns = filled(take_rows(trial.columns, rows))

    def locate(row: int) -> str:
        return trial.table.locate(rows[row])

    try:
        if isinstance(family, SurvivalKind):
            if not y[:, 1].any():
                raise InputError(
                    "There are no events to fit a baseline to. Use --arm-models shared."
                )
            knots, adaptive = read_knots(spec.knots), spec.knot_placement == "adaptive"
            family = family.learnt(y, knots, adaptive)
            if spec.arm_models == "baselines":
                y = np.column_stack([y, trial.arm[rows]])
                family = ArmBaselines(family, y, list(map(trial.arm_name, arms)), knots, adaptive)
        encoding = learn_encoding(formula, columns)
        design = encoding.matrix(columns, len(rows), locate)
        basis = whitening_basis(design, encoding.names)
    except InputError as error:
        if not separate:
            raise
        raise InputError(f"In arm {trial.arms[arms[0]]!r}: {error}") from error
    offset = encoding.offset(columns, len(rows), locate)
    if family.is_quadratic:
        whitened, centred = design @ basis, y - offset
        residuals = centred - whitened @ (whitened.T @ centred) / len(y)
        if np.abs(residuals).max() <= 1e-9 * np.ptp(y) or np.ptp(y) == 0:
            raise InputError(
                f"The model reproduces {trial.outcomes[outcome].name!r} exactly, so a covariate "
                f"must be derived from it. Remove that covariate."
            )
    priors = (*scaled_priors(spec, family, encoding, design, y), default_prior_mask(spec, encoding))
    return Regression(
        "|".join(parts), outcome, arms, rows, family, encoding, design, y, offset, basis, *priors
    )


def _check_priors_apply(first_stage: FirstStage) -> None:
    """A prior that touches nothing would be ignored, while the user believes it is in force."""
    spec, regressions = first_stage.spec, first_stage.regressions
    names = list(dict.fromkeys(name for r in regressions for name in r.encoding.names))
    for name, _ in spec.prior_coefficients:
        if name not in names:
            raise InputError(f"The model has no coefficient {name!r}. {suggest(name, names)}")
    applies = {
        "prior_aux": any(r.family.aux_names for r in regressions),
        "prior_intercept": any(r.encoding.formula.intercept for r in regressions),
        "prior_interactions": not spec.prior_interactions
        or any(treatment_interactions(r.encoding, spec.treatment).any() for r in regressions),
    }
    for option, possible in applies.items():
        if getattr(spec, option) and not possible:
            raise InputError(
                f"--{option.replace('_', '-')} applies to nothing in this model, whose parameters "
                f"are {listing(first_stage.parameter_names)}. Remove it."
            )
