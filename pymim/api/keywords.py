"""The options as typed keywords, written by scripts/write-options from options.py."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

from pymim.models.priors import Prior
from pymim.reading.files import Source

Label: TypeAlias = str | float | bool


class SynthesisOptions(TypedDict, total=False):
    scale: (
        Literal[
            "log-or",
            "log-rr",
            "rd",
            "md",
            "log-hr",
            "rmst",
            "survival",
            "time-lost",
            "mann-whitney",
            "log-win-odds",
        ]
        | Sequence[str]
        | None
    )
    horizon: float | None
    synthesis: Literal["auto", "fixed", "resampled"] | None
    synthesis_size: int | None
    seed: int | None
    target_subset: str | None
    target_arm: Label | Sequence[Label | None] | None
    target_weights: str | None
    target_uncertainty: bool | None
    marginals: Mapping[str, Any] | None
    target_names: Mapping[str, Any] | None
    target_columns: Label | Sequence[Label] | None
    by: str | None
    target_summary: Source | None
    target_correlation: Source | None
    target_measurement_error: Mapping[str, Any] | None
    target_table: str | None


class FirstStageOptions(TypedDict, total=False):
    reference: Label | Sequence[Label | None] | None
    event: Label | Sequence[Label | None] | None
    levels: Label | Sequence[Label] | None
    family: (
        Literal[
            "binomial",
            "gaussian",
            "poisson",
            "negative-binomial",
            "gamma",
            "piecewise",
            "exponential",
            "weibull",
            "gompertz",
            "lognormal",
            "loglogistic",
            "gengamma",
            "spline",
            "ordinal",
        ]
        | Sequence[str]
        | None
    )
    link: Literal["logit", "probit", "cloglog", "identity", "log"] | Sequence[str] | None
    scale: (
        Literal[
            "log-or",
            "log-rr",
            "rd",
            "md",
            "log-hr",
            "rmst",
            "survival",
            "time-lost",
            "mann-whitney",
            "log-win-odds",
        ]
        | Sequence[str]
        | None
    )
    horizon: float | None
    knots: Label | Sequence[Label | None] | None
    knot_placement: Literal["adaptive", "quantiles"] | None
    arm_models: Literal["auto", "shared", "separate", "baselines"] | None
    ties: Literal["breslow", "efron"] | None
    variance: Literal["model", "robust", "ye", "bootstrap", "fitted-weights", "jackknife"] | None
    cluster: str | None
    sampler: Literal["auto", "laplace-mh", "laplace-hmc", "pymc"] | None
    synthesis: Literal["auto", "fixed", "resampled"] | None
    synthesis_size: int | None
    pooling: Literal["rules", "normal", "satterthwaite", "simulation"] | None
    seed: int | None
    syntheses: int | None
    M: int | None
    conf_level: float | None
    prior_scaling: Literal["auto", "qr", "rstanarm"] | None
    prior: str | Prior | None
    prior_intercept: str | Prior | None
    prior_aux: str | Prior | None
    prior_interactions: str | Prior | None
    prior_coefficients: Mapping[str, Any] | None
    missing: Literal["drop", "impute", "error"] | None
    subset: str | None
    subjects_subset: str | None
    id: str | None
    visit: str | None
    at: Label | Sequence[Label | None] | None
    target_subset: str | None
    subjects: Source | None
    missing_outcomes: (
        Literal[
            "omit", "mar", "jump-to-reference", "copy-reference", "copy-increments", "non-responder"
        ]
        | None
    )
    responder: str | None
    dropout: str | None
    shift: Mapping[str, Any] | None
    intercurrent: Source | None
    target_arm: Label | Sequence[Label | None] | None
    target_weights: str | None
    target_uncertainty: bool | None
    marginals: Mapping[str, Any] | None
    target_names: Mapping[str, Any] | None
    target_columns: Label | Sequence[Label] | None
    by: str | None
    better: Literal["lower", "higher"] | None
    measurement_error: Mapping[str, Any] | None
    target_measurement_error: Mapping[str, Any] | None
    labels: Mapping[str, Any] | None
    outcome_label: Label | Sequence[Label] | None
    trial_label: Label | Sequence[Label | None] | None
    target_label: Label | Sequence[Label | None] | None
    encoding: str | None
    decimal: Literal[".", ","] | None
    na_values: Label | Sequence[Label] | None
    table: str | None
    target_table: str | None


class _SharedOptions(FirstStageOptions, total=False):
    times: Label | Sequence[Label | None] | None
    balance: str | None
    balance_arms: bool | None
    strata: Label | Sequence[Label | None] | None
    resamples: int | None
    target_mcse: float | None
    target_summary: Source | None
    target_correlation: Source | None
    comparator: Label | Sequence[Label | None] | None
    comparator_extrapolation: Literal["relative-effect", "own-model"] | None
    anchor: Label | Sequence[Label | None] | None
    at_risk_counted: Literal["before", "after"] | None
    comparator_estimate: float | None
    comparator_std_error: float | None
    comparator_ratio: float | None
    comparator_interval: Sequence[float] | None
    unanchored: bool | None
    comparator_arms: Source | None
    comparator_data: Source | None
    comparator_curve: Source | None
    comparator_at_risk: Source | None
    study_id: str | None
    target_study: Label | Sequence[Label | None] | None
    shared_modifiers: Label | Sequence[Label] | None
    network: Source | None
    subgroups: Label | Sequence[Label | None] | None
    margin: float | None
    multiplicity: Literal["none", "holm", "dunnett"] | None
    alternative: Label | Sequence[Label] | None
    model_weights: Literal["bma", "stacking"] | None
    unmeasured: Mapping[str, Any] | None
    null: float | None


class CompareOptions(_SharedOptions, total=False):
    method: Literal["mim", "bootstrap", "bayes", "delta", "maic", "dr", "ipw", "aipw"] | None
    authors_code: str | os.PathLike[str] | None


class GcompOptions(_SharedOptions, total=False):
    engine: Literal["python", "r"] | None
    draws: Source | None
    authors_code: str | os.PathLike[str] | None


class AnalysisOptions(GcompOptions, total=False):
    """The options of `mim`, for type checkers and editors.

    Examples
    --------
    >>> options: pymim.AnalysisOptions = {"scale": "rd", "method": "delta"}
    >>> pymim.mim("y ~ trt + x1", pymim.example_data()[0], "trt", **options).effect.scale
    'rd'
    """

    method: Literal["mim", "bootstrap", "bayes", "delta", "maic", "dr", "ipw", "aipw"] | None
