"""Every option of an analysis, declared once.

Flags, checks, signatures and docstrings are made from these fields when pymim runs. The typed
keywords and the reference are written from them by scripts/write-options.
"""

import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, Literal

from pymim import limits

# The type of an option's value. `specification` parses each, and `cli.flags` makes its flag.
Form = Literal[
    "text", "label", "labels", "names", "choice", "whole", "real", "times", "switch", "prior",
    "pairs", "sds", "values", "condition", "table", "path", "interval",
]  # fmt: skip
_EMPTY_FORMS = ("labels", "names", "times", "pairs", "sds", "values", "interval")
PAIR_FORMS = ("pairs", "sds", "values")  # given as NAME=VALUE, or as a dict


@dataclass(frozen=True)
class Option:
    form: Form
    heading: str  # in the reference and in help()
    help: str
    metavar: str = ""
    choices: tuple[str, ...] = ()  # unless a registry has them
    bounds: tuple[float, float] = (-math.inf, math.inf)  # which a real number may not reach
    alias: str | None = None
    default: Any = None


def _option(form: Form, heading: str, help: str, metavar: str = "", **more: Any) -> Any:
    empty: dict[str, Any] = {"default": ()} if form in _EMPTY_FORMS else {}
    option = Option(form, heading, help, metavar, **empty | more)
    return field(default=option.default, metadata={"option": option})


def _required(heading: str, help: str, metavar: str) -> Any:
    return field(default=MISSING, metadata={"option": Option("text", heading, help, metavar)})


def _choice(heading: str, help: str, *choices: str) -> Any:
    return _option("choice", heading, help, "|".join(choices), choices=choices, default=choices[0])


HEADINGS = (
    "Model", "Method", "Precision", "Priors", "Rows", "Target",
    "Indirect comparison", "Sensitivity", "Reading files",
)  # fmt: skip
_MODEL, _METHOD, _PRECISION, _PRIORS, _ROWS, _TARGET, _INDIRECT, _SENSITIVITY, _READING = HEADINGS
_POSITIVE, _DRAWS = (0, math.inf), (2, limits.SYNTHESES)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options that go to both engines, and into the record."""

    formula: str = _required(
        _MODEL, 'The outcome model in R\'s notation, such as "y ~ trt * (x1 + x2)".', "FORMULA"
    )
    treatment: str = _required(
        _MODEL, "The column that holds the arm, unless there is only one.", "COL"
    )
    seed: int = _option(
        "whole", _PRECISION, "Without it, one is drawn and recorded.", "N", bounds=(0, 2**63 - 1)
    )
    reference: str | None = _option(
        "label", _MODEL, "The control arm. Asked for unless it is evident.", "LEVEL"
    )
    event: tuple[str, ...] = _option(
        "names", _MODEL, "The outcome level that counts as the event.", "LEVEL"
    )
    family: tuple[str, ...] = _option(
        "names",
        _MODEL,
        "binomial (default for two values), gaussian (otherwise), poisson, negative-binomial or "
        "gamma. For cbind(), one for each outcome. For Surv(): piecewise (default), exponential, "
        "weibull, gompertz, lognormal, loglogistic or spline.",
        "NAME",
    )
    link: tuple[str, ...] = _option(
        "names", _MODEL, "For binomial: logit (default), probit or cloglog.", "NAME"
    )
    scale: tuple[str, ...] = _option(
        "names",
        _MODEL,
        "log-or, log-rr (any log ratio of means), rd or md; for Surv(), log-hr, or a difference in "
        "rmst or survival. One outcome may have several. Default: the family's usual one.",
        "NAME",
    )
    horizon: float | None = _option(
        "real",
        _MODEL,
        "For Surv(): the time up to which, or at which, effects are taken. Default: the longest "
        "follow-up in the arm where that is shortest, or, if a Kaplan–Meier curve enters the "
        "estimate, the last time with 15 at risk.",
        "T",
        bounds=_POSITIVE,
    )
    knots: tuple[float, ...] = _option(
        "times",
        _MODEL,
        "The inner knots of a piecewise or spline baseline. Default: quantiles of the event times.",
        "T,…",
    )
    knot_placement: str = _choice(
        _MODEL,
        "The default knots of a piecewise baseline: quantiles of the event times, to which "
        "adaptive adds knots where the hazard falls away in the last piece.",
        *("adaptive", "quantiles"),
    )
    ties: str = _choice(
        _METHOD,
        "The method for tied times in Cox fits to observed data. R's coxph defaults to efron.",
        *("breslow", "efron"),
    )
    method: str = _option(
        "choice",
        _METHOD,
        "mim; or G-computation: bayes, or maximum likelihood with the bootstrap or the delta "
        "method; or weighting: maic, or dr (doubly robust).",
        "NAME",
        default="mim",
    )
    variance: str | None = _option(
        "choice",
        _METHOD,
        "model (default) trusts the family's variance; robust is the sandwich; ye is for the delta "
        "method in a randomized trial that is its own target. maic and dr take fitted-weights (the "
        "default: a sandwich that allows for the weights' fitting) or bootstrap; for maic, robust "
        "takes the weights as fixed, as other software does.",
        "NAME",
        choices=("model", "robust", "ye", "bootstrap", "fitted-weights"),
    )
    balance: str | None = _option(
        "text",
        _METHOD,
        'The terms whose means maic and dr match, such as "age + I(age^2) + sex". Default: the '
        "formula's covariates.",
        "TERMS",
    )
    balance_arms: bool = _option(
        "switch",
        _METHOD,
        "For maic and dr: weight each arm to the target separately, as is needed if the arms were "
        "not randomized.",
        default=False,
    )
    cluster: str | None = _option(
        "text",
        _METHOD,
        "The column that says which rows belong together, such as a patient's visits or a "
        "randomized site. It implies the robust variance.",
        "COL",
    )
    strata: tuple[str, ...] = _option(
        "names",
        _METHOD,
        "The columns by which randomization was stratified. They imply Ye's variance.",
        "COL,…",
    )
    engine: str = _choice(_METHOD, "Where to run it; r is rstanarm.", "python", "r")
    sampler: str = _choice(
        _METHOD, "The sampler of the posterior.", "auto", "laplace-mh", "laplace-hmc", "pymc"
    )
    synthesis: str = _choice(
        _METHOD, "The design of the syntheses; fixed is the paper's.", "auto", "fixed", "resampled"
    )
    synthesis_size: int | None = _option(
        "whole",
        _METHOD,
        "Rows in each arm of a resampled synthesis. Default: chosen from the draws.",
        "N",
        bounds=(2, 10**15),
    )
    pooling: str = _choice(
        _METHOD,
        "The interval from the syntheses; rules is the paper's t.",
        *("rules", "normal", "satterthwaite", "simulation"),
    )
    syntheses: int = _option(
        "whole",
        _PRECISION,
        "Posterior draws, and so syntheses. If not given, it is raised up to 100-fold while the "
        "seed could decide significance.",
        "N",
        bounds=_DRAWS,
        alias="M",
        default=1000,
    )
    resamples: int = _option(
        "whole",
        _PRECISION,
        "Bootstrap resamples. If not given, they are raised up to 100-fold while the seed could "
        "decide significance.",
        "N",
        bounds=_DRAWS,
        default=1000,
    )
    target_mcse: float | None = _option(
        "real",
        _PRECISION,
        "Raise M, or the resamples, until the estimate's Monte Carlo error is at most this.",
        "X",
        bounds=_POSITIVE,
    )
    conf_level: float = _option(
        "real", _PRECISION, "The level of the intervals.", "X", bounds=(0, 1), default=0.95
    )
    missing: str = _choice(
        _ROWS, "What to do with incomplete rows. Dropping warns.", "drop", "impute", "error"
    )
    arm_models: str = _choice(
        _MODEL,
        "One outcome model (shared), or one for each arm (separate); or, for Surv(), shared "
        "coefficients and a baseline hazard for each arm (baselines). auto is baselines for the "
        "scales rmst and survival if no family is named, and otherwise shared.",
        *("auto", "shared", "separate", "baselines"),
    )
    prior_scaling: str = _choice(
        _PRIORS,
        "How the default priors are scaled: by each column's SD, as in rstanarm, or on the "
        "orthonormalized design, as with its QR = TRUE. auto takes qr when a variance inflation "
        "factor is over 20 (less in a small trial), or models are averaged.",
        *("auto", "qr", "rstanarm"),
    )
    prior: str | None = _option(
        "prior",
        _PRIORS,
        'For all coefficients, as in rstanarm: "student_t(3, 0, 2.5, autoscale = TRUE)".',
        "PRIOR",
    )
    prior_intercept: str | None = _option(
        "prior", _PRIORS, "For the intercept at the covariates' means.", "PRIOR"
    )
    prior_aux: str | None = _option(
        "prior",
        _PRIORS,
        "For sigma, the shape, the reciprocal dispersion, or each parameter of a baseline hazard.",
        "PRIOR",
    )
    prior_interactions: str | None = _option(
        "prior",
        _PRIORS,
        'For every interaction with treatment, such as a sceptical "normal(0, 0.25)".',
        "PRIOR",
    )
    prior_coefficients: tuple[tuple[str, str], ...] = _option(
        "pairs", _PRIORS, "For coefficients by name.", "NAME=PRIOR"
    )
    subset: str | None = _option(
        "condition", _ROWS, 'The trial\'s rows to use, such as "AGE >= 18".', "CONDITION"
    )
    target_subset: str | None = _option(
        "condition", _ROWS, "The target's rows to use.", "CONDITION"
    )
    target_weights: str | None = _option("text", _TARGET, "The target's column of weights.", "COL")
    target_uncertainty: bool = _option(
        "switch",
        _TARGET,
        "Add the target's own sampling error (Bayesian bootstrap).",
        default=False,
    )
    marginals: tuple[tuple[str, str], ...] = _option(
        "pairs",
        _TARGET,
        "A covariate's shape in a published target: normal, lognormal, gamma, beta or trial. "
        "Default: normal, or skewed where the trial's values are.",
        "COL=SHAPE",
    )
    target_names: tuple[tuple[str, str], ...] = _option(
        "pairs", _TARGET, "The trial's column for a row of a published table.", "ROW=COL"
    )
    target_columns: tuple[str, ...] = _option(
        "labels",
        _TARGET,
        "A column of a printed table to use, by its header. Default: every arm's.",
        "HEADER",
    )
    by: str | None = _option(
        "text", _TARGET, "A marginal effect for each value of this column of the target.", "COL"
    )
    comparator: str | None = _option(
        "label", _INDIRECT, "The published arm to compare with.", "LABEL"
    )
    anchor: str | None = _option(
        "label",
        _INDIRECT,
        "The published arm that is the trial's control, if its label differs.",
        "LABEL",
    )
    at_risk_counted: str | None = _option(
        "choice",
        _INDIRECT,
        "Whether a published number at risk is counted before or after the events at its time.",
        "before|after",
        choices=("before", "after"),
    )
    comparator_estimate: float | None = _option(
        "real",
        _INDIRECT,
        "The published effect against the common control, on the analysis's scale.",
        "X",
    )
    comparator_std_error: float | None = _option(
        "real", _INDIRECT, "The published effect's standard error.", "X", bounds=_POSITIVE
    )
    comparator_ratio: float | None = _option(
        "real",
        _INDIRECT,
        "The published effect as a hazard, odds, risk or rate ratio.",
        "R",
        bounds=_POSITIVE,
    )
    comparator_interval: tuple[float, ...] = _option(
        "interval",
        _INDIRECT,
        "The 95% interval of the published ratio or estimate, as it is printed.",
        "LOW HIGH",
    )
    unanchored: bool = _option(
        "switch",
        _INDIRECT,
        "Compare with the published arm directly, with no arm in common.",
        default=False,
    )
    alternative: tuple[str, ...] = _option(
        "labels",
        _SENSITIVITY,
        'Another model to average over: a formula or, for Surv(), a family or "family: formula".',
        "FORMULA",
    )
    model_weights: str = _choice(
        _SENSITIVITY, "Posterior model probabilities, or stacking by LOO.", "bma", "stacking"
    )
    measurement_error: tuple[tuple[str, float], ...] = _option(
        "sds", _SENSITIVITY, "The known SD of a covariate's error in the trial.", "COL=SD"
    )
    target_measurement_error: tuple[tuple[str, float], ...] = _option(
        "sds", _SENSITIVITY, "The known SD of a covariate's error in the target.", "COL=SD"
    )
    unmeasured: tuple[tuple[str, tuple[float, ...]], ...] = _option(
        "values",
        _SENSITIVITY,
        "Means or proportions to try for a covariate that the target lacks. The first gives the "
        "main result.",
        "COL=V1,V2,…",
    )
    null: float | None = _option(
        "real",
        _SENSITIVITY,
        "Also test against this effect, on the analysis's scale: for a ratio, its logarithm.",
        "VALUE",
    )
    encoding: str | None = _option(
        "text", _READING, "The files' text encoding. Default: detected.", "NAME"
    )
    decimal: str | None = _option(
        "choice", _READING, "The decimal mark. Default: detected.", ".|,", choices=(".", ",")
    )
    na_values: tuple[str, ...] = _option(
        "labels", _READING, "Further values that mean missing, such as -99.", "TEXT"
    )
    table: str | None = _option(
        "text",
        _READING,
        "The sheet or R object that holds the trial, where a file has several.",
        "NAME",
    )
    target_table: str | None = _option(
        "text", _READING, "The sheet or R object that holds the target.", "NAME"
    )

    def is_set(self, name: str) -> bool:
        """Whether an option differs from its default."""
        return getattr(self, name) != SETTINGS[name].default

    def to_dict(self) -> dict[str, Any]:
        """The JSON form, which `specify` accepts too."""
        return {name: _as_json(x.form, getattr(self, name)) for name, x in SETTINGS.items()}


def comma_separated(value: Any) -> str:
    """A list as it is typed on the command line, such as "6,12"."""
    if isinstance(value, tuple):
        return ",".join(map(comma_separated, value))
    return value if isinstance(value, str) else repr(value).removesuffix(".0")


def _as_json(form: Form, value: Any) -> Any:
    if form in PAIR_FORMS:
        return {name: comma_separated(item) for name, item in value}
    if form in ("names", "times"):
        return comma_separated(value) or None
    return list(value) if isinstance(value, tuple) else value


@dataclass(frozen=True, eq=False)
class Inputs:
    """The tables of an analysis, as the user gave them."""

    index: Any
    target: Any = _option(
        "table", _TARGET, "The population to average over. Default: the trial's own rows.", "FILE"
    )
    target_summary: Any = _option(
        "table", _TARGET, "A target known only by its published baseline table.", "FILE"
    )
    target_correlation: Any = _option(
        "table",
        _TARGET,
        "The correlation matrix of a published target's covariates. Default: the trial's.",
        "FILE",
    )
    comparator_arms: Any = _option(
        "table",
        _INDIRECT,
        "Published arms: arm, n, and events, or mean and sd or se; or events and exposure.",
        "FILE",
    )
    comparator_data: Any = _option(
        "table",
        _INDIRECT,
        "The comparator study's patients, real or reconstructed: time, event and arm.",
        "FILE",
    )
    comparator_curve: Any = _option(
        "table", _INDIRECT, "A digitized Kaplan–Meier curve: arm, time and survival.", "FILE"
    )
    comparator_at_risk: Any = _option(
        "table", _INDIRECT, "That curve's numbers at risk: arm, time and n_risk.", "FILE"
    )


@dataclass(frozen=True, eq=False)
class Substitutes:
    """What can stand in for part of an engine."""

    draws: Any = _option(
        "table",
        _METHOD,
        "Your own posterior draws, with a column for each coefficient, in place of the first "
        "stage.",
        "FILE",
    )
    authors_code: Any = _option(
        "path",
        _METHOD,
        "Your checkout of the authors' repository, whose two functions then run as the R side.",
        "DIR",
    )


def _declared(group: Any) -> dict[str, Option]:
    return {item.name: item.metadata["option"] for item in fields(group) if item.metadata}


SETTINGS, TABLES, SUBSTITUTES = map(_declared, (Settings, Inputs, Substitutes))
OPTIONS = dict(
    sorted((SETTINGS | TABLES | SUBSTITUTES).items(), key=lambda x: HEADINGS.index(x[1].heading))
)
INDIRECT_OPTIONS = tuple(name for name, option in OPTIONS.items() if option.heading == _INDIRECT)


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def help_of(option: Option) -> str:
    """With its default, where that is a value."""
    stated = option.default not in (None, ()) and option.form != "switch"
    return f"{option.help} Default: {option.default}." if stated else option.help


_on_command_line: ContextVar[bool] = ContextVar("on_command_line", default=False)
# Arguments of the commands and their functions that are not options of an analysis.
_OTHER_SWITCHES = ("overwrite", "recorded", "compare")
_OTHER_OPTIONS = ("out", "export", "jobs", "scheduler", "replicates", "precision", "only", "level")


@contextmanager
def naming_flags(on: bool = True) -> Iterator[None]:
    """Inside this block, messages name command-line flags and not Python keywords."""
    token = _on_command_line.set(on)
    try:
        yield
    finally:
        _on_command_line.reset(token)


class OptionName(str):
    """An option as the reader of a message would type it. Call it to add a value."""

    keyword: str

    def __call__(self, *value: str | float | None) -> str:
        """Give a name and a value for an option that takes pairs."""
        texts = [f"{x:g}" if isinstance(x, float) else str(x) for x in value]
        if _on_command_line.get():
            text = "=".join(texts)
            return f"{self} {text if re.fullmatch('[-,.a-zA-Z0-9_]+', text) else repr(text)}"
        first, *rest = (
            json.dumps(x, ensure_ascii=False) if isinstance(x, str) else text
            for x, text in zip(value, texts, strict=True)
        )
        return f"{self.keyword}={{{first}: {rest[0]}}}" if rest else f"{self.keyword}={first}"


class _OptionNames:
    """For messages: `opt.missing("drop")` is `--missing drop`, or `missing="drop"` in Python."""

    def __getitem__(self, name: str) -> OptionName:
        is_switch = OPTIONS[name].form == "switch" if name in OPTIONS else name in _OTHER_SWITCHES
        if not (is_switch or name in OPTIONS or name in _OTHER_OPTIONS):
            raise AttributeError(name)
        in_python = f"{name}=True" if is_switch else f"`{name}`"
        spelling = OptionName(flag_of(name) if _on_command_line.get() else in_python)
        spelling.keyword = name
        return spelling

    def __getattr__(self, name: str) -> OptionName:
        return self[name]


opt = _OptionNames()
