"""The four stages one at a time. Each function checks its input, and calls its stage."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

from pymim.api.engine import model_checks
from pymim.api.keywords import FirstStageOptions, SynthesisOptions
from pymim.api.prepare import add_target, check_predictions, read_first_stage, read_problem
from pymim.api.signatures import the_trial, with_options
from pymim.endpoints.registry import check_names, endpoint_of
from pymim.endpoints.user_analyses import SecondStage, analyses_from, own_analyses
from pymim.errors import InputError, Notice, announce, listing, opt, refuse_unsupported
from pymim.estimands.borderline import close_bounds, close_test, seed_notices
from pymim.estimands.effects import Effects
from pymim.estimators.base import check_rows_can_be_reweighted
from pymim.estimators.bayesian import Mim
from pymim.estimators.checks.balance import overlap_checks
from pymim.models.fitted import FittedModel, MeansFunction, user_model
from pymim.models.sampling.external import read_draws, settings_of_draws
from pymim.models.sampling.posterior import check_samplable
from pymim.options import OPTIONS, SETTINGS, TABLES, Inputs
from pymim.populations.dropout import check_options
from pymim.populations.trial import Trial
from pymim.populations.trial_reading import read_trial
from pymim.problem import Problem
from pymim.reading.files import Source
from pymim.reading.table import selecting
from pymim.specification import Specification, as_whole, check_choice, check_setting, specify
from pymim.stages.analyze import Analyses
from pymim.stages.analyze import analyze as analyze_stage
from pymim.stages.fit import OutcomeModel
from pymim.stages.fit import fit as fit_stage
from pymim.stages.pool import pool as pool_stage
from pymim.stages.synthesize import Syntheses
from pymim.stages.synthesize import synthesize as synthesize_stage
from pymim.support.randomness import new_seed
from pymim.support.threads import one_blas_thread

_STUDY = ("formula", "index", "treatment", "family", "reference", "event", "subset")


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
    """Stage one: sample the posterior of the outcome model.

    `draws` may be a table with a column for each of R's coefficient names, such as rstanarm's
    `as.data.frame(fit)`, or ArviZ data.

    Parameters
    ----------
    {common options}

    Returns
    -------
    OutcomeModel

    Examples
    --------
    >>> trial, target = pymim.example_data()
    >>> model = pymim.fit_outcome_model("y ~ trt * x1", trial, "trt", M=500, seed=1)
    >>> model.draws.shape
    (500, 4)

    {other options}
    """
    if misplaced := sorted(options.keys() & OPTIONS.keys() - FirstStageOptions.__optional_keys__):
        raise InputError(
            f"{listing(misplaced)} is not part of the first stage. Give a target to "
            "synthesize(), or use mim() or gcomp() for the whole analysis."
        )
    with one_blas_thread():
        settings: dict[str, Any] = dict(options)
        inputs = Inputs(the_trial(index, data), **{x: settings.pop(x, None) for x in TABLES})
        spec = Mim().with_defaults(check_options(specify(formula, treatment, **settings), inputs))
        if any(values[1:] for _, values in spec.shift):
            raise InputError("One stage takes one `shift` for each arm. Use mim() for several.")
        first_stage, given = read_first_stage(inputs, spec), None
        check_samplable(first_stage)
        if draws is not None:
            refuse_unsupported(opt.draws, {"imputed outcomes": spec.imputes_outcomes})
            if changes := settings_of_draws(draws, first_stage):
                first_stage = read_first_stage(inputs, replace(spec, **changes))
            given = read_draws(draws, first_stage)
        model = fit_stage(first_stage, given)
    announce([*first_stage.trial.notices, *model.posterior.notices])
    return model


@with_options(SynthesisOptions)
def synthesize(
    model: OutcomeModel | MeansFunction,
    target: Source | None = None,
    *,
    study: Mapping[str, Any] | None = None,
    **options: Unpack[SynthesisOptions],
) -> Syntheses:
    """Stage two: define one synthetic data set for each posterior draw.

    Parameters
    ----------
    model : OutcomeModel or callable
        The result of `fit_outcome_model`. Or your own model, as a function from the target's rows
        and an arm to posterior draws of their conditional means, with the shape (draws, rows).
    study : dict
        With your own model, what it describes: `formula` (only its outcome and columns matter),
        `index` and `treatment`, and any `family`, `reference`, `event` or `subset`.
    {common options}

    Returns
    -------
    Syntheses

    Examples
    --------
    >>> trial, target = pymim.example_data()
    >>> model = pymim.fit_outcome_model("y ~ trt * x1", trial, "trt", M=500, seed=1)
    >>> len(pymim.synthesize(model, target))
    500

    {other options}
    """
    for name in options:
        check_choice("synthesis option", name, SynthesisOptions.__annotations__)
    with one_blas_thread():
        if callable(model) and study is not None:
            fitted, problem, notices = _users_model(model, study, target=target, **options)
        elif isinstance(model, OutcomeModel) and study is None:
            fitted, problem, notices = _our_model(model, target, dict(options))
        else:
            raise InputError(
                "synthesize() takes the result of fit_outcome_model(), or a function with `study`."
            )
        syntheses = synthesize_stage(fitted, problem)
    announce([*notices, *syntheses.chosen_design.notices])
    return syntheses


def _our_model(
    model: OutcomeModel, target: Source | None, options: dict[str, Any]
) -> tuple[FittedModel, Problem, list[Notice]]:
    given = {name: value for name, value in options.items() if value is not None}
    tables = {role: given.pop(role) for role in TABLES if role in given}
    spec, trial = specify(**model.first_stage.spec.to_dict() | given), model.first_stage.trial
    check_names(spec)
    if target is None and "target_summary" not in tables:
        trial = _with_target_columns(trial, spec)
    trial = replace(trial, endpoint=trial.endpoint.with_scales(spec.scale))
    first_stage = replace(model.first_stage, spec=spec, trial=trial, is_fitted=True)
    problem = add_target(first_stage, Inputs(trial.table, target, **tables))
    check_rows_can_be_reweighted(problem)
    check_predictions(problem, len(model.posterior.kept))
    fitted, notices = model.for_target(problem)
    checks = model_checks(problem, model.posterior.sampler == "given")[0] + overlap_checks(problem)
    notices += [check.warning for check in checks if check.warning]
    notices += trial.endpoint.scale_notices(first_stage)
    return fitted, problem, [x for x in problem.notices if x not in trial.notices] + notices


def _users_model(
    function: MeansFunction, study: Mapping[str, Any], **options: Any
) -> tuple[FittedModel, Problem, list[Notice]]:
    for name in study:
        check_choice("part of `study`", name, _STUDY)
    if lacking := [name for name in _STUDY[:3] if name not in study]:
        raise InputError(f"`study` lacks {listing(lacking)}. Add it.")
    problem = read_problem(**study, **options)
    return user_model(function, problem.first_stage, problem.target), problem, [*problem.notices]


def _with_target_columns(trial: Trial, spec: Specification) -> Trial:
    """Stage one read only its own columns of a large file, and stage two may name others."""
    is_needed = selecting([spec.by, spec.target_weights], [spec.target_subset])
    if not any(map(is_needed, trial.table.unread)):
        return trial
    files = {role: x.path or x for role, x in trial.tables.items()}
    table = read_trial(Inputs(**files), spec, endpoint_of).table
    if table.sha256 != trial.table.sha256:
        raise InputError(f"{table.name} has changed since the model was fitted. Fit it again.")
    return replace(trial, table=table)


def analyze(
    syntheses: Syntheses, second_stage: SecondStage | str | None = None, *, scale: str | None = None
) -> Analyses:
    """Stage three: estimate the effect and its variance in each synthesis.

    Parameters
    ----------
    syntheses : Syntheses
        The result of `synthesize`.
    second_stage : "glm" or callable, optional
        "glm" fits each regression with statsmodels. Your own function takes a synthetic data set
        and returns (estimate, variance). Its variance must be valid for a random sample, and it is
        sure to pool correctly only under resampled synthesis.
    scale : str, optional
        The effect measure, if it is not the one that the syntheses were designed for.

    Returns
    -------
    Analyses

    Examples
    --------
    >>> trial, target = pymim.example_data()
    >>> model = pymim.fit_outcome_model("y ~ trt * x1", trial, "trt", M=500, seed=1)
    >>> pymim.analyze(pymim.synthesize(model, target)).estimates.shape
    (500, 1)
    """
    if not isinstance(syntheses, Syntheses):
        raise InputError("analyze() takes the result of synthesize().")
    spec, trial = syntheses.problem.spec, syntheses.problem.trial
    if callable(second_stage):
        if scale is not None:
            raise InputError("Your second stage sets its own scale. Remove `scale`.")
        analyses = own_analyses(syntheses, second_stage)
    else:
        check_choice("second stage", second_stage, ("glm",))
        with one_blas_thread():
            syntheses, notices = _on_scale(syntheses, scale) if scale else (syntheses, [])
            announce(notices)
            endpoint = syntheses.problem.trial.endpoint
            analyses = (
                endpoint.analyze_by_glm(syntheses) if second_stage else analyze_stage(syntheses)[0]
            )
    defaults = {"pooling": spec.pooling, "conf_level": spec.conf_level, "seed": spec.seed}
    return replace(analyses, defaults=defaults, cluster_df=trial.cluster_df)


def _on_scale(syntheses: Syntheses, scale: str) -> tuple[Syntheses, list[Notice]]:
    """The same syntheses, to be analysed on another scale than the one they were designed for."""
    check_names(spec := specify("", "", scale=scale))
    endpoint = syntheses.problem.trial.endpoint.with_scales(spec.scale)
    problem = syntheses.problem.with_trial(endpoint=endpoint)
    notices = endpoint.scale_notices(problem.first_stage)
    if syntheses.design == "fixed":  # which may understate this scale's variance
        forced = problem.with_settings(synthesis="fixed")
        notices += synthesize_stage(syntheses.predictor.model, forced).chosen_design.notices
    return replace(syntheses, predictor=replace(syntheses.predictor, problem=problem)), notices


def pool(
    analyses: Any,
    variances: Any = None,
    *,
    pooling: str | None = None,
    conf_level: float | None = None,
    seed: int | None = None,
) -> Effects:
    """Stage four: pool the analyses by the combining rules for synthetic data.

    Parameters
    ----------
    analyses : Analyses or array_like
        The result of `analyze`, or your own estimates with the shape (M,) or (M, effects).
    variances : array_like, optional
        With your own estimates: their variances, or covariance matrices (M, effects, effects).
    pooling, conf_level, seed : optional
        As in `mim`. The defaults are those of the earlier stages.

    Returns
    -------
    Effects

    Examples
    --------
    >>> pooled = pymim.pool([0.1, 0.2, 0.3, 0.4, 0.5], [0.005] * 5)
    >>> round(pooled.estimate, 3), round(pooled.variance, 3)
    (0.3, 0.025)
    """
    if not isinstance(analyses, Analyses):
        analyses = analyses_from(analyses, variances)
    elif variances is not None:
        raise InputError(
            "The analyses hold their variances. Give options by keyword, as in pooling='normal'."
        )
    given = {"pooling": pooling, "conf_level": conf_level, "seed": as_whole(seed)}
    settings: dict[str, Any] = {name: SETTINGS[name].default for name in given}
    settings["seed"] = new_seed()
    settings |= analyses.defaults | {name: x for name, x in given.items() if x is not None}
    for name in ("pooling", "conf_level"):
        check_setting(name, settings[name])
    pooled = pool_stage(analyses, settings["pooling"], settings["conf_level"], settings["seed"])
    remedy = "Report the result as borderline, or take more posterior draws."
    close = itertools.chain(
        close_bounds(pooled.effects, None),
        close_test("joint test", pooled.joint_test, pooled.effects, settings["conf_level"]),
    )
    pooled = replace(pooled, warnings=(*pooled.warnings, *seed_notices(close, remedy)))
    announce(pooled.warnings)
    return replace(pooled, diagnostics=pooled.diagnostics | settings)
