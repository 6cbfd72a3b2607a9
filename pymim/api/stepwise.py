"""The four stages one at a time: fit_outcome_model, synthesize, analyze, pool."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

import pandas as pd

from pymim.api.keywords import FirstStageOptions, SynthesisOptions
from pymim.api.signatures import the_trial, with_options
from pymim.api.whole_analysis import announce
from pymim.data.index.responses import with_scales
from pymim.engine import check_predictions, model_checks, read_problem
from pymim.errors import InputError, Notice, listing
from pymim.estimators.bayes import predictor_for
from pymim.estimators.estimator import check_rows_can_be_reweighted
from pymim.estimators.mim import Mim
from pymim.model_checks.confounding import overlap_checks
from pymim.models.sampling.posterior import Posterior, check_samplable, sample_posterior
from pymim.options import OPTIONS, SETTINGS, TABLES, Inputs
from pymim.populations.trial import Trial, read_trial
from pymim.problem import (
    FirstStage,
    add_target,
    chosen_arm_models,
    declare_first_stage,
    with_horizon,
)
from pymim.reading.files import Source
from pymim.reading.table import selecting
from pymim.sampling.tables import draws_frame, prior_table, to_arviz
from pymim.specification import Specification, check_choice, check_setting, specify
from pymim.stages.analysis import (
    Analyses,
    SecondStage,
    analyses_from,
    own_analyses,
)
from pymim.stages.borderline import close_bounds, close_test, seed_notices
from pymim.stages.contrasts import contrasts_of
from pymim.stages.effects import Effects, with_cluster_df, with_p_values
from pymim.stages.own_means import MeansFunction, own_predictor
from pymim.stages.planning import plan_synthesis
from pymim.stages.pooling import pool_analyses
from pymim.stages.synthesis import Syntheses, draw_syntheses
from pymim.support.display import Card, Displayed
from pymim.support.randomness import new_seed
from pymim.support.threads import one_blas_thread

_STUDY = ("formula", "index", "treatment", "family", "reference", "event", "subset")


@dataclass(frozen=True, eq=False, repr=False)
class OutcomeModel(Displayed):
    """The fitted first stage."""

    first_stage: FirstStage
    posterior: Posterior

    def _card(self) -> Card:
        return Card(
            f"{len(self.posterior.kept)} posterior draws of {self.first_stage.spec.formula}"
        )

    @property
    def draws(self) -> pd.DataFrame:
        """The M posterior draws, under R's coefficient names."""
        return draws_frame(self.first_stage, self.posterior)

    @property
    def diagnostics(self) -> dict[str, Any]:
        return self.posterior.diagnostics()

    def prior_summary(self) -> pd.DataFrame:
        return pd.DataFrame(prior_table(self.first_stage))

    def to_arviz(self) -> Any:
        return to_arviz(self.first_stage, self.posterior)


@with_options(FirstStageOptions)
def fit_outcome_model(
    formula: str,
    index: Source = None,
    treatment: str = "",
    *,
    data: Source = None,
    draws: Any = None,
    **options: Unpack[FirstStageOptions],
) -> OutcomeModel:
    """Stage one: samples the outcome model's posterior.

    `draws` takes your own in place of sampling: a table with a column for each of R's coefficient
    names, such as rstanarm's `as.data.frame(fit)`, or ArviZ data.
    """
    if misplaced := sorted(options.keys() & OPTIONS.keys() - FirstStageOptions.__optional_keys__):
        raise InputError(
            f"{listing(misplaced)} is not part of the first stage. Give a target to "
            "synthesize(), or use mim() or gcomp() for the whole analysis."
        )
    with one_blas_thread():
        spec = Mim().with_defaults(specify(formula, treatment, **options))
        first_stage = declare_first_stage(the_trial(index, data), spec)
        check_samplable(first_stage)
        if draws is None:
            posterior = sample_posterior(first_stage)
        else:
            from pymim.models.sampling.external import read_draws, settings_of_draws

            if changes := settings_of_draws(draws, first_stage):
                first_stage = declare_first_stage(the_trial(index, data), replace(spec, **changes))
            posterior = read_draws(draws, first_stage)
    announce([*first_stage.trial.notices, *posterior.notices])
    return OutcomeModel(first_stage, posterior)


@with_options(SynthesisOptions)
def synthesize(
    model: OutcomeModel | MeansFunction,
    target: Source | None = None,
    *,
    study: Mapping[str, Any] | None = None,
    **options: Unpack[SynthesisOptions],
) -> Syntheses:
    """Stage two: one synthetic data set for each posterior draw of `model`. `scale` is the one for
    which `auto` chooses the design.

    `model` may be your own first stage: a function from the target's rows and an arm to posterior
    draws of their conditional means, (draws, rows). `study` then says what was modelled: `formula`
    (only its outcome and columns matter), `index` and `treatment`, and any `family`, `reference`,
    `event` or `subset`.
    """
    for name in options:
        check_choice("synthesis option", name, SynthesisOptions.__annotations__)
    if callable(model) and study is not None:
        syntheses, doubts = _from_own_model(model, study, target=target, **options)
        announce(doubts)
        return syntheses
    if not isinstance(model, OutcomeModel) or study is not None:
        raise InputError(
            "synthesize() takes the result of fit_outcome_model(), or a function with `study`."
        )
    spec, trial = model.first_stage.spec, model.first_stage.trial
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    tables = {role: given.pop(role) for role in TABLES if role in given}
    spec = specify(**spec.to_dict() | given)
    if target is None and "target_summary" not in tables:
        trial = _with_target_columns(trial, spec)
    trial = replace(trial, outcomes=with_scales(trial.outcomes, spec.scale))
    first_stage = with_horizon(replace(model.first_stage, spec=spec, trial=trial))
    with one_blas_thread():
        problem = add_target(first_stage, Inputs(trial.table, target, **tables))
        check_rows_can_be_reweighted(problem)
        check_predictions(problem, len(model.posterior.kept))
        predictor, notices = predictor_for(problem, model.posterior)
        checks = model_checks(problem, model.posterior.sampler == "given").checks
        notices += [x.warning for x in (*checks, *overlap_checks(problem)) if x.warning]
        notices += _shared_baseline_notices(model.first_stage, trial)
        syntheses = draw_syntheses(
            predictor, plan_synthesis(predictor, contrasts_of(problem.trial, problem.target))
        )
    announce(
        [n for n in problem.notices if n not in trial.notices]
        + notices
        + list(syntheses.plan.notices)
    )
    return syntheses


def _shared_baseline_notices(fitted: FirstStage, asked: Trial) -> list[Notice]:
    """A whole analysis on these scales would have given each arm its own baseline."""
    if (fitted.spec.arm_models, chosen_arm_models(asked, fitted.given)) != ("shared", "baselines"):
        return []
    message = (
        "The model was fitted for a hazard ratio, and takes that as constant, which biases a "
        "difference in survival if the effect is delayed or wanes. Give fit_outcome_model() this "
        "scale, or --arm-models baselines."
    )
    return [Notice("hazards-assumed-proportional", message)]


def _from_own_model(
    function: MeansFunction, study: Mapping[str, Any], **options: Any
) -> tuple[Syntheses, list[Notice]]:
    for name in study:
        check_choice("part of `study`", name, _STUDY)
    if lacking := [name for name in _STUDY[:3] if name not in study]:
        raise InputError(f"`study` lacks {listing(lacking)}. Add it.")
    problem = read_problem(**study, **options)
    predictor = own_predictor(function, problem)
    with one_blas_thread():
        plan = plan_synthesis(predictor, contrasts_of(problem.trial, problem.target))
        return draw_syntheses(predictor, plan), [*problem.notices, *plan.notices]


def _with_target_columns(trial: Trial, spec: Specification) -> Trial:
    """Stage one read only its own columns of a large file, and stage two may name others."""
    is_needed = selecting([spec.by, spec.target_weights], [spec.target_subset])
    if not any(map(is_needed, trial.table.unread)):
        return trial
    table = read_trial(trial.table.path, spec).table
    if table.sha256 != trial.table.sha256:
        raise InputError(f"{table.name} has changed since the model was fitted. Fit it again.")
    return replace(trial, table=table)


def analyze(
    syntheses: Syntheses, second_stage: SecondStage | str | None = None, *, scale: str | None = None
) -> Analyses:
    """Stage three: the effect and its variance in each synthesis.

    `second_stage` may be "glm", to fit each regression with statsmodels, or your own function from
    a synthetic data set to (estimate, variance). Its variance must be valid for a random sample,
    and it is sure to pool correctly only under resampled synthesis.
    """
    if not isinstance(syntheses, Syntheses):
        raise InputError("analyze() takes the result of synthesize().")
    predictor = syntheses.predictor
    spec, trial = predictor.first_stage.spec, predictor.first_stage.trial
    if callable(second_stage):
        if scale is not None:
            raise InputError("Your second stage sets its own scale. Remove `scale`.")
        analyses = own_analyses(syntheses, second_stage)
    else:
        check_choice("second stage", second_stage, ("glm",))
        if scale is not None:
            named = specify(spec.formula, spec.treatment, scale=scale).scale
            trial = replace(trial, outcomes=with_scales(trial.outcomes, named))
            announce(_shared_baseline_notices(predictor.first_stage, trial))
        contrasts = contrasts_of(trial, predictor.target)
        if scale is not None and syntheses.design == "fixed":
            # The design was chosen for another scale, and may understate this one's variance.
            announce(plan_synthesis(predictor.with_settings(synthesis="fixed"), contrasts).notices)
        if second_stage == "glm":
            from pymim.stages.fitted_glm import glm_analyses

            analyses = glm_analyses(syntheses, contrasts)
        else:
            analyses = syntheses.analysed(contrasts)
    return replace(
        analyses,
        defaults={"pooling": spec.pooling, "conf_level": spec.conf_level, "seed": spec.seed},
        cluster_df=trial.cluster_df,
    )


def pool(
    analyses: Any,
    variances: Any = None,
    *,
    pooling: str | None = None,
    conf_level: float | None = None,
    seed: int | None = None,
) -> Effects:
    """Stage four: pools the result of `analyze`, or your own M estimates and M variances.

    For several effects, give estimates (M, effects) and covariance matrices (M, effects, effects).
    """
    if not isinstance(analyses, Analyses):
        analyses = analyses_from(analyses, variances)
    elif variances is not None:
        raise InputError(
            "The analyses hold their variances. Give options by keyword, as in pooling='normal'."
        )
    given = {"pooling": pooling, "conf_level": conf_level, "seed": seed}
    settings: dict[str, Any] = {name: SETTINGS[name].default for name in given}
    settings["seed"] = new_seed()
    settings |= analyses.defaults | {name: x for name, x in given.items() if x is not None}
    for name in ("pooling", "conf_level"):
        check_setting(name, settings[name])
    pooled = pool_analyses(analyses, settings["pooling"], settings["conf_level"], settings["seed"])
    pooled = with_cluster_df(pooled, analyses.cluster_df, settings["conf_level"])
    pooled = with_p_values(pooled, settings["conf_level"])
    remedy = "Report the result as borderline, or take more posterior draws."
    close = itertools.chain(
        close_bounds(pooled.effects, None),
        close_test("joint test", pooled.joint_test, pooled.effects, settings["conf_level"]),
    )
    pooled = replace(pooled, warnings=(*pooled.warnings, *seed_notices(close, remedy)))
    announce(pooled.warnings)
    return replace(pooled, diagnostics=pooled.diagnostics | settings)
