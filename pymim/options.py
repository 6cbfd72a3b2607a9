"""Every option of an analysis, declared once.

Flags, checks, signatures and docstrings are made from these fields when pymim runs. The typed
keywords and the reference are written from them by scripts/write-options.
"""

import math
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from pymim import limits

# The type of an option's value. `specification` parses each, and `cli.flags` makes its flag.
Form = Literal[
    "text", "label", "labels", "names", "choice", "whole", "real", "times", "switch", "prior",
    "pairs", "sds", "values", "condition", "table", "path", "interval",
]  # fmt: skip
_EMPTY_FORMS = ("labels", "names", "times", "pairs", "sds", "values", "interval")
_METAVARS = {
    "table": "FILE", "path": "DIR", "whole": "N", "real": "X", "text": "COL", "label": "LABEL",
    "names": "NAME", "choice": "NAME", "prior": "PRIOR", "condition": "CONDITION",
}  # fmt: skip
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


class _Heading(str):
    """A group of options. Its methods declare the fields of `Settings`."""

    def option(self, form: Form, help: str, metavar: str = "", **more: Any) -> Any:
        empty: dict[str, Any] = {"default": ()} if form in _EMPTY_FORMS else {}
        option = Option(form, self, help, metavar or _METAVARS.get(form, ""), **empty | more)
        return field(default=option.default, metadata={"option": option})

    def required(self, help: str, metavar: str) -> Any:
        return field(metadata={"option": Option("text", self, help, metavar)})

    def choice(self, help: str, *choices: str) -> Any:
        return self.option("choice", help, "|".join(choices), choices=choices, default=choices[0])


_TITLES = (
    "Model", "Method", "Precision", "Priors", "Rows", "Missing outcomes", "Target",
    "Indirect comparison", "Several studies", "Tests", "Sensitivity", "Labels", "Reading files",
)  # fmt: skip
HEADINGS = tuple(map(_Heading, _TITLES))
(
    _MODEL, _METHOD, _PRECISION, _PRIORS, _ROWS, _MISSING, _TARGET,
    _INDIRECT, _STUDIES, _TESTS, _SENSITIVITY, _LABELS, _READING,
) = HEADINGS  # fmt: skip
_POSITIVE, _DRAWS = (0, math.inf), (2, limits.SYNTHESES)
STRATEGIES = ("mar", "jump-to-reference", "copy-reference", "copy-increments", "non-responder")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options that go to both engines, and into the record."""

    formula: str = _MODEL.required(
        'The outcome model in R\'s notation, such as "y ~ trt * (x1 + x2)".', "FORMULA"
    )
    treatment: str = _MODEL.required(
        "The column that holds the arm, unless there is only one.", "COL"
    )
    seed: int = _PRECISION.option(
        "whole",
        "The random seed. By default, one is chosen at random and recorded.",
        bounds=(0, 2**63 - 1),
    )
    reference: str | None = _MODEL.option(
        "label", "The control arm. It is required if pymim cannot tell which arm that is.", "LEVEL"
    )
    event: tuple[str, ...] = _MODEL.option(
        "names",
        "The outcome level that counts as the event, or the cause among competing risks.",
        "LEVEL",
    )
    levels: tuple[str, ...] = _MODEL.option(
        "labels",
        "The categories of an ordinal outcome, lowest first. Numbers, labelled codes and ordered "
        "factors need none.",
        "A,B,…",
    )
    family: tuple[str, ...] = _MODEL.option(
        "names",
        "The outcome's distribution: binomial (the default if it has two values), gaussian (the "
        "default otherwise), poisson, negative-binomial, gamma or ordinal. With cbind(), give one "
        "for each outcome. With Surv(): piecewise (the default), exponential, weibull, gompertz, "
        "lognormal, loglogistic, gengamma or spline.",
    )
    link: tuple[str, ...] = _MODEL.option(
        "names",
        "The link function. For binomial: logit (the default), probit or cloglog. For ordinal: "
        "logit or probit.",
    )
    scale: tuple[str, ...] = _MODEL.option(
        "names",
        "The effect measure: log-or, log-rr (a log ratio of risks, rates or means), rd or md. For "
        "Surv(): log-hr, rmst or survival. For competing risks: rd, log-rr or time-lost. For an "
        "ordinal outcome: mann-whitney, win-odds (log-win-odds in the output), md, log-or or rd. "
        "You may give several. The default is the first that suits the family.",
    )
    horizon: float | None = _MODEL.option(
        "real",
        "For Surv(): the time up to which the arms are compared. The default is the last time at "
        "which every arm is still followed. If the estimate uses a Kaplan–Meier curve, it is the "
        "last time with 15 patients at risk.",
        "T",
        bounds=_POSITIVE,
    )
    knots: tuple[float, ...] = _MODEL.option(
        "times",
        "The inner knots of a piecewise or spline baseline. Default: quantiles of the event times.",
        "T,…",
    )
    knot_placement: str = _MODEL.choice(
        "How the default knots of a piecewise baseline are chosen. Both choices use quantiles of "
        "the event times, and adaptive adds knots on a plateau and at an early horizon.",
        *("adaptive", "quantiles"),
    )
    ties: str = _METHOD.choice(
        "The method for tied times in Cox fits to observed data. R's coxph defaults to efron.",
        *("breslow", "efron"),
    )
    method: str = _METHOD.option(
        "choice",
        "The estimator: mim; G-computation by bayes, bootstrap or delta; weighting to the "
        "target's means by maic or dr (doubly robust); or weighting by the propensity score, by "
        "ipw or aipw (augmented).",
        default="mim",
    )
    variance: str | None = _METHOD.option(
        "choice",
        "How the variance is estimated. model (the default) relies on the family's variance, and "
        "robust is the sandwich. ye is for the delta method in a randomized trial that is its own "
        "target. jackknife is for the delta method with imputed continuous outcomes. The "
        "weighting methods use fitted-weights (their default) or bootstrap; for maic and ipw, "
        "robust treats the weights as fixed, as other software does.",
        choices=("model", "robust", "ye", "bootstrap", "fitted-weights", "jackknife"),
    )
    balance: str | None = _METHOD.option(
        "text",
        "The terms whose means maic and dr match, or those of the propensity model, such as "
        '"age + I(age^2) + sex". Default: the formula\'s covariates.',
        "TERMS",
    )
    balance_arms: bool = _METHOD.option(
        "switch",
        "For maic and dr: weight each arm to the target separately, as is needed if the arms were "
        "not randomized.",
        default=False,
    )
    cluster: str | None = _METHOD.option(
        "text",
        "The column that says which rows belong together, such as a patient's visits or a "
        "randomized site. It implies the robust variance.",
    )
    strata: tuple[str, ...] = _METHOD.option(
        "names",
        "The columns by which randomization was stratified. They are added to the model. With the "
        "delta method and a binary, continuous or count outcome that is not imputed, they are "
        "used in Ye's variance instead. For Surv(), they also give the stratified log-rank test "
        "and Cox model.",
        "COL,…",
    )
    engine: str = _METHOD.choice(
        "Whether to run the analysis in Python, or in R with rstanarm.", "python", "r"
    )
    sampler: str = _METHOD.choice(
        "The sampler of the posterior.", "auto", "laplace-mh", "laplace-hmc", "pymc"
    )
    synthesis: str = _METHOD.choice(
        "Whether each synthesis uses every target row once (fixed, as in the paper), or a random "
        "sample of the rows (resampled).",
        "auto",
        "fixed",
        "resampled",
    )
    synthesis_size: int | None = _METHOD.option(
        "whole",
        "Rows in each arm of a resampled synthesis. Default: chosen from the draws.",
        bounds=(2, 10**15),
    )
    pooling: str = _METHOD.choice(
        "How the syntheses are pooled into an interval. rules gives the paper's t interval.",
        *("rules", "normal", "satterthwaite", "simulation"),
    )
    syntheses: int = _PRECISION.option(
        "whole",
        "The number of posterior draws, which is also the number of syntheses and of any "
        "imputations. If you do not give it, it is raised up to 100-fold when the seed could "
        "decide significance.",
        bounds=_DRAWS,
        alias="M",
        default=1000,
    )
    resamples: int = _PRECISION.option(
        "whole",
        "The number of bootstrap resamples. If you do not give it, it is raised up to 100-fold "
        "when the seed could decide significance.",
        bounds=_DRAWS,
        default=1000,
    )
    target_mcse: float | None = _PRECISION.option(
        "real",
        "Raise M, or the resamples, until the estimate's Monte Carlo error is at most this.",
        bounds=_POSITIVE,
    )
    conf_level: float = _PRECISION.option(
        "real", "The level of the intervals.", bounds=(0, 1), default=0.95
    )
    missing: str = _ROWS.choice(
        "What to do with incomplete rows. Dropping them gives a warning.", "drop", "impute", "error"
    )
    arm_models: str = _MODEL.choice(
        "Whether the arms have one outcome model (shared), a model each (separate), or shared "
        "coefficients and their own baseline hazards or cut points (baselines). auto chooses "
        "baselines for Surv() if you name no family and a scale other than log-hr, and otherwise "
        "shared.",
        *("auto", "shared", "separate", "baselines"),
    )
    prior_scaling: str = _PRIORS.choice(
        "How the default priors are scaled: by each column's SD (rstanarm), or on orthonormal "
        "columns as with rstanarm's QR = TRUE (qr). auto chooses qr if the columns are nearly "
        "collinear, or if models are averaged.",
        *("auto", "qr", "rstanarm"),
    )
    prior: str | None = _PRIORS.option(
        "prior",
        'The prior of all coefficients, written as in rstanarm: "student_t(3, 0, 2.5, autoscale = '
        'TRUE)".',
    )
    prior_intercept: str | None = _PRIORS.option(
        "prior", "The prior of the intercept at the covariates' means."
    )
    prior_aux: str | None = _PRIORS.option(
        "prior",
        "The prior of the dispersion, or of each parameter of a baseline hazard or of the cut "
        "points.",
    )
    prior_interactions: str | None = _PRIORS.option(
        "prior",
        'The prior of every interaction with the treatment, such as a sceptical "normal(0, 0.25)".',
    )
    prior_coefficients: tuple[tuple[str, str], ...] = _PRIORS.option(
        "pairs", "The priors of individual coefficients.", "NAME=PRIOR"
    )
    subset: str | None = _ROWS.option("condition", 'The trial\'s rows to use, such as "AGE >= 18".')
    subjects_subset: str | None = _ROWS.option(
        "condition", "The analysis population within the subject-level file: \"ITTFL == 'Y'\"."
    )
    id: str | None = _ROWS.option("text", "The column that identifies patients. Default: USUBJID.")
    visit: str | None = _ROWS.option(
        "text", "The column of visits, in a trial with a row for each patient and visit."
    )
    at: str | None = _ROWS.option("label", "The visit to analyse. Default: the last.", "VISIT")
    missing_outcomes: str | None = _MISSING.option(
        "choice",
        "How missing outcomes are handled. omit leaves them out of the fit, and mar imputes them "
        "as missing at random. jump-to-reference, copy-reference and copy-increments impute them "
        "from the reference arm. non-responder counts them as no event, or as the worst category. "
        "Default: omit, or mar if intercurrent events are given.",
        choices=("omit", *STRATEGIES),
    )
    responder: str | None = _MISSING.option(
        "condition",
        'A binary endpoint derived from the continuous outcome, such as "CHG <= -0.5 * BASE".',
    )
    dropout: str | None = _MISSING.option(
        "condition", "For Surv(): the censored patients whose later follow-up is imputed."
    )
    shift: tuple[tuple[str, tuple[float, ...]], ...] = _MISSING.option(
        "values",
        "An amount to add to an arm's imputed outcomes, or to their log odds or log hazard. "
        "Several values give a tipping-point analysis. The main result is then for 0 if that is "
        "one of them, and otherwise for the first.",
        "ARM=V1,V2,…",
    )
    target_subset: str | None = _ROWS.option("condition", "The target's rows to use.")
    target_arm: str | None = _TARGET.option(
        "label", "The arm whose patients are the target, as for the effect in the treated."
    )
    target_weights: str | None = _TARGET.option("text", "The target's column of weights.")
    target_uncertainty: bool = _TARGET.option(
        "switch",
        "Treat the target as a sample of a wider population, and include its sampling error in "
        "the interval.",
        default=False,
    )
    marginals: tuple[tuple[str, str], ...] = _TARGET.option(
        "pairs",
        "The distribution of a covariate in a published target: normal, lognormal, gamma, beta or "
        "trial. The default is normal, unless the trial's values are skewed.",
        "COL=SHAPE",
    )
    target_names: tuple[tuple[str, str], ...] = _TARGET.option(
        "pairs", "The trial's column for a row of a published table.", "ROW=COL"
    )
    target_columns: tuple[str, ...] = _TARGET.option(
        "labels",
        "A column of a printed table to use, by its header. Default: every arm's.",
        "HEADER",
    )
    by: str | None = _TARGET.option(
        "text", "A marginal effect for each value of this column of the target."
    )
    subgroups: tuple[str, ...] = _TESTS.option(
        "names",
        "Estimate the effect in the subgroups of each of these columns, with a test of "
        "interaction. Each column gets a model in which it interacts with the treatment.",
        "COL,…",
    )
    times: str | None = _MODEL.option(
        "label",
        "For Surv(): the times at which to draw each survival curve, for an economic model.",
        "START:STOP:STEP",
    )
    study_id: str | None = _STUDIES.option(
        "text", "The column that names each of your trials. Each trial gets its own intercept."
    )
    target_study: str | None = _STUDIES.option(
        "label",
        "The study that supplies the target's baseline risk. It also supplies the covariates, "
        "unless you give a target.",
    )
    shared_modifiers: tuple[str, ...] = _STUDIES.option(
        "labels", "Treatments that have the same effect modifiers. Repeat it for each group.", "A,B"
    )
    comparator: str | None = _INDIRECT.option("label", "The published arm to compare with.")
    comparator_extrapolation: str | None = _INDIRECT.option(
        "choice",
        "How the comparator's survival curve is extrapolated. The default is relative-effect, or "
        "own-model if the comparison is unanchored.",
        "relative-effect|own-model",
        choices=("relative-effect", "own-model"),
    )
    anchor: str | None = _INDIRECT.option(
        "label", "The published arm that is the trial's control, if its label differs."
    )
    at_risk_counted: str | None = _INDIRECT.option(
        "choice",
        "Whether a published number at risk is counted before or after the events at its time.",
        "before|after",
        choices=("before", "after"),
    )
    comparator_estimate: float | None = _INDIRECT.option(
        "real", "The published effect against the common control, on the analysis's scale."
    )
    comparator_std_error: float | None = _INDIRECT.option(
        "real", "The published effect's standard error.", bounds=_POSITIVE
    )
    comparator_ratio: float | None = _INDIRECT.option(
        "real", "The published effect as a hazard, odds, risk or rate ratio.", "R", bounds=_POSITIVE
    )
    comparator_interval: tuple[float, ...] = _INDIRECT.option(
        "interval",
        "The 95% interval of the published ratio or estimate, as it is printed.",
        "LOW HIGH",
    )
    unanchored: bool = _INDIRECT.option(
        "switch", "Compare with the published arm directly, with no arm in common.", default=False
    )
    margin: float | None = _TESTS.option(
        "real",
        "A non-inferiority margin on the natural scale, such as a hazard ratio of 1.3 or a risk "
        "difference of 0.1.",
    )
    better: str | None = _TESTS.option(
        "choice",
        "Whether a lower or a higher risk, mean, category or hazard is better. It sets the "
        "direction of a margin, and labels the forest plot.",
        "lower|higher",
        choices=("lower", "higher"),
    )
    multiplicity: str = _TESTS.choice(
        "The adjustment for this analysis's multiple comparisons. dunnett also gives simultaneous "
        "intervals.",
        *("none", "holm", "dunnett"),
    )
    alternative: tuple[str, ...] = _SENSITIVITY.option(
        "labels",
        'Another model to average over: a formula or, for Surv(), a family or "family: formula".',
        "FORMULA",
    )
    model_weights: str = _SENSITIVITY.choice(
        "How averaged models are weighted: by their posterior probabilities (bma), or by stacking.",
        "bma",
        "stacking",
    )
    measurement_error: tuple[tuple[str, float], ...] = _SENSITIVITY.option(
        "sds", "The known SD of a covariate's error in the trial.", "COL=SD"
    )
    target_measurement_error: tuple[tuple[str, float], ...] = _SENSITIVITY.option(
        "sds", "The known SD of a covariate's error in the target.", "COL=SD"
    )
    unmeasured: tuple[tuple[str, tuple[float, ...]], ...] = _SENSITIVITY.option(
        "values",
        "Means or proportions to try for a covariate that the target lacks. The first gives the "
        "main result.",
        "COL=V1,V2,…",
    )
    null: float | None = _SENSITIVITY.option(
        "real",
        "Also test against this effect, on the analysis's scale: for a ratio, its logarithm.",
        "VALUE",
    )
    labels: tuple[tuple[str, str], ...] = _LABELS.option(
        "pairs",
        "How tables and plots name a column. Default: the file's own variable label.",
        "COL=TEXT",
    )
    outcome_label: tuple[str, ...] = _LABELS.option(
        "labels",
        "The name of the endpoint, or one for each outcome. Default: from ADaM's PARAM, or from "
        "the columns' labels.",
        "TEXT",
    )
    trial_label: str | None = _LABELS.option(
        "label", "The name of your own trial, for the table of an indirect comparison.", "TEXT"
    )
    target_label: str | None = _LABELS.option(
        "label", "The name of the target population or study. Default: its file's name.", "TEXT"
    )
    encoding: str | None = _READING.option(
        "text", "The files' text encoding. Default: detected.", "NAME"
    )
    decimal: str | None = _READING.option(
        "choice", "The decimal mark. Default: detected.", ".|,", choices=(".", ",")
    )
    na_values: tuple[str, ...] = _READING.option(
        "labels", "Further values that mean missing, such as -99.", "TEXT"
    )
    table: str | None = _READING.option(
        "text", "The sheet or R object that holds the trial, where a file has several.", "NAME"
    )
    target_table: str | None = _READING.option(
        "text", "The sheet or R object that holds the target.", "NAME"
    )

    def is_set(self, name: str) -> bool:
        """Whether an option differs from its default."""
        return getattr(self, name) != SETTINGS[name].default

    @property
    def imputes_outcomes(self) -> bool:
        """Whether there is an imputation stage. Non-responders need none without a shift."""
        return self.missing_outcomes not in (None, "omit", "non-responder") or bool(self.shift)

    @property
    def is_network(self) -> bool:
        return bool(self.study_id or self.target_study)

    @property
    def id_column(self) -> str:
        return self.id or "USUBJID"

    def to_dict(self) -> dict[str, Any]:
        """The JSON form, which `specify` accepts too."""
        return {name: _as_json(x.form, getattr(self, name)) for name, x in SETTINGS.items()}


def main_shift(values: tuple[float, ...]) -> float:
    """Which of an arm's values of `shift` the main result has."""
    return 0.0 if 0 in values else values[0]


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
    target: Any = _TARGET.option(
        "table", "The population to average over. Default: the trial's own patients."
    )
    target_summary: Any = _TARGET.option(
        "table", "A target known only by its published baseline table."
    )
    target_correlation: Any = _TARGET.option(
        "table", "The correlation matrix of a published target's covariates. Default: the trial's."
    )
    comparator_arms: Any = _INDIRECT.option(
        "table",
        "The published arms' results. Each row has arm and n, with events; mean and sd or se; "
        "events and exposure; or level and count.",
    )
    comparator_data: Any = _INDIRECT.option(
        "table", "The comparator study's patients, real or reconstructed: time, event and arm."
    )
    comparator_curve: Any = _INDIRECT.option(
        "table", "A digitized Kaplan–Meier curve: arm, time and survival."
    )
    comparator_at_risk: Any = _INDIRECT.option(
        "table", "That curve's numbers at risk: arm, time and n_risk."
    )
    network: Any = _STUDIES.option(
        "table", "Published studies, with a row for each arm: study, arm, n, result and covariates."
    )
    subjects: Any = _ROWS.option(
        "table", "A file with a row for each patient, such as ADSL, which defines the population."
    )
    intercurrent: Any = _MISSING.option(
        "table", "Intercurrent events: the patient, the first visit affected, and the strategy."
    )


@dataclass(frozen=True, eq=False)
class Substitutes:
    """What can stand in for part of an engine."""

    draws: Any = _METHOD.option(
        "table",
        "Your own posterior draws, with a column for each coefficient, in place of the first "
        "stage.",
    )
    authors_code: Any = _METHOD.option(
        "path",
        "Your copy of the paper's code repository. Its two functions are then run as the R side.",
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
