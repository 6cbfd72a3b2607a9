"""The flags that `fit` and `compare` share. Values are checked where Python's keywords are."""

from collections.abc import Callable
from typing import Any

import click

from pymim.records.layout import EXPORTS

Decorator = Callable[[Any], Any]


def _pairs(
    context: click.Context, parameter: click.Parameter, values: tuple[str, ...]
) -> dict[str, str] | None:
    """NAME=VALUE, where the name may hold '=' itself, and so may the arguments of a prior."""
    pairs = {}
    for text in values:
        head = text[: text.rindex("(")] if text.endswith(")") and "(" in text else text
        if "=" not in head:
            raise click.BadParameter(f"{text!r} is not of the form {parameter.metavar}.")
        at = head.rindex("=")
        pairs[text[:at].strip()] = text[at + 1 :].strip()
    return pairs or None


def _all_of(
    context: click.Context, parameter: click.Parameter, values: tuple[str, ...]
) -> str | None:
    return (
        " & ".join(f"({text})" for text in values) if len(values) > 1 else next(iter(values), None)
    )


def flag(names: str, metavar: str, text: str, **settings: Any) -> Decorator:
    return click.option(*names.split(), metavar=metavar, help=text, **settings)


def switch(names: str, text: str) -> Decorator:
    return click.option(*names.split(), is_flag=True, help=text)


as_json = switch("--json as_json", "Print one JSON document on stdout.")
overwrite = switch("--overwrite", "Replace earlier results in the --out folder.")
authors_code = flag(
    "--authors-code",
    "DIR",
    "Run the two functions in main.R of your checkout of the authors' repository as the R side.",
)
recorded = switch("--recorded", "Use R's recorded output even though R is installed.")

_ANALYSIS = [
    flag(
        "--formula", "FORMULA", "The outcome model in R's notation, such as 'y ~ trt * (x1 + x2)'."
    ),
    flag("--treatment", "COL", "The column that holds the arm."),
    flag("--target", "FILE", "The population to average over. Default: the trial's own rows."),
    flag("--reference", "LEVEL", "The control arm. Asked for unless it is evident."),
    flag("--event", "LEVEL", "The outcome level that counts as the event."),
    flag(
        "--family",
        "NAME",
        "binomial (default for two values), gaussian (otherwise), poisson, negative-binomial or "
        "gamma. For cbind(), a list with commas.",
    ),
    flag("--link", "NAME", "For binomial: logit (default), probit or cloglog."),
    flag(
        "--scale",
        "NAME",
        "log-or, log-rr (any log ratio of means), rd or md. Default: the family's usual one.",
    ),
    flag("--method", "NAME", "mim (default), bootstrap or bayes."),
    flag("--sampler", "NAME", "auto (default), laplace-mh or pymc."),
    flag("--synthesis", "NAME", "auto (default), fixed (the paper's) or resampled."),
    flag(
        "--synthesis-size",
        "N",
        "Rows an arm in a resampled synthesis. Default: chosen from the draws.",
        type=int,
    ),
    flag(
        "--pooling", "NAME", "rules (default, the paper's t), normal, satterthwaite or simulation."
    ),
    flag("-M --syntheses", "N", "Posterior draws, and so syntheses. Default: 1000.", type=int),
    flag("--resamples", "N", "Bootstrap resamples. Default: 1000.", type=int),
    flag(
        "--target-mcse",
        "X",
        "Raise M, or the resamples, until the estimate's Monte Carlo error is at most X.",
        type=float,
    ),
    flag("--conf-level", "X", "Default: 0.95.", type=float),
    flag("--seed", "N", "Without it, one is drawn and recorded.", type=int),
    flag("--missing", "NAME", "drop (default, with a warning), impute or error."),
    flag("--arm-models", "NAME", "shared (default), or separate: an outcome model for each arm."),
    flag(
        "--prior",
        "PRIOR",
        "For all coefficients, as in rstanarm: 'student_t(3, 0, 2.5, autoscale = TRUE)'.",
    ),
    flag("--prior-intercept", "PRIOR", "For the intercept at the covariates' means."),
    flag("--prior-aux", "PRIOR", "For sigma, the shape or the reciprocal dispersion."),
    flag(
        "--prior-interactions",
        "PRIOR",
        "For every interaction with treatment, such as a sceptical 'normal(0, 0.25)'.",
    ),
    flag(
        "--prior-coefficients",
        "NAME=PRIOR",
        "For one coefficient. May be repeated.",
        multiple=True,
        callback=_pairs,
    ),
    flag(
        "--subset",
        "CONDITION",
        "The trial's rows to use, such as 'AGE >= 18'. May be repeated.",
        multiple=True,
        callback=_all_of,
    ),
    flag(
        "--target-subset", "CONDITION", "The same for the target.", multiple=True, callback=_all_of
    ),
    flag("--target-weights", "COL", "The target's column of weights."),
    switch("--target-uncertainty", "Add the target's own sampling error (Bayesian bootstrap)."),
    flag("--by", "COL", "A marginal effect for each value of this column of the target."),
    flag(
        "--target-summary", "FILE", "A target known only by published means, sds and proportions."
    ),
    flag(
        "--target-correlation", "FILE", "Its covariates' correlation matrix. Default: the trial's."
    ),
    flag(
        "--marginals",
        "COL=SHAPE",
        "A covariate's shape there: normal (default), lognormal, gamma, beta or trial. May be "
        "repeated.",
        multiple=True,
        callback=_pairs,
    ),
    flag(
        "--comparator-arms",
        "FILE",
        "Published arms (arm, n, and events or mean and sd), for an anchored indirect comparison.",
    ),
    flag(
        "--comparator-estimate",
        "X",
        "Or the published effect against the common control, on the analysis's scale.",
        type=float,
    ),
    flag("--comparator-std-error", "X", "Its standard error.", type=float),
    flag("--comparator", "LABEL", "The published arm to compare with."),
    flag(
        "--anchor", "LABEL", "The published arm that is the trial's control, if its label differs."
    ),
    flag(
        "--table", "NAME", "The sheet or R object that holds the trial, where a file has several."
    ),
    flag("--target-table", "NAME", "The same for the target."),
    flag("--encoding", "NAME", "The files' text encoding. Default: detected."),
    flag("--decimal", "MARK", "The decimal mark, '.' or ','. Default: detected."),
    flag(
        "--na-values",
        "TEXT",
        "A further value that means missing, such as -99. May be repeated.",
        multiple=True,
    ),
    authors_code,
    flag("--out", "DIR", "Write record.json, tables and report.html here."),
    flag(
        "--export",
        "FILE",
        f"Also write this in --out: {', '.join(EXPORTS)}. May be repeated.",
        multiple=True,
        type=click.Choice(list(EXPORTS)),
    ),
    overwrite,
    as_json,
]


def analysis_options(command: Any) -> Any:
    for option in reversed(_ANALYSIS):
        command = option(command)
    return command
