"""Reads the known SDs of covariates' measurement errors, and refuses what cannot be corrected."""

import math

import numpy as np

from pymim.errors import InputError, suggest
from pymim.options import flag_of
from pymim.populations.target import Target
from pymim.populations.trial import Trial
from pymim.reading.expressions.syntax import columns_used_as_labels
from pymim.reading.expressions.values import Columns, Dates, Factor, Logical, is_missing, raw
from pymim.specification import Specification

IN_TRIAL, IN_TARGET = "measurement_error", "target_measurement_error"


def error_flag(spec: Specification) -> str | None:
    """The flag that declares a measurement error, if one does."""
    return next((flag_of(name) for name in (IN_TRIAL, IN_TARGET) if getattr(spec, name)), None)


def error_sds(spec: Specification, option: str) -> dict[str, float]:
    sds = {}
    for name, text in getattr(spec, option):
        try:
            sds[name] = float(text)
        except ValueError:
            sds[name] = math.nan
        if not 0 < sds[name] < math.inf:
            raise InputError(
                f"{flag_of(option)} needs an SD above zero for {name!r}, not {text!r}. Give one "
                "number in the covariate's units, or leave out a covariate that is exact."
            )
    return sds


def _check_analysis(trial: Trial, spec: Specification, flag: str) -> None:
    if trial.outcomes[0].family.is_censored:
        raise InputError(f"{flag} is not built for Surv(). Remove it.")
    if len(trial.outcomes) > 1:
        raise InputError(f"{flag} is not built for joint outcomes. Analyse each outcome alone.")
    if trial.formula.smooths:
        raise InputError(f"{flag} is not built for s(). Use ns() in its place.")
    if spec.variance == "robust":
        raise InputError(
            f"{flag} is not built for --variance robust or --cluster. Use --variance model."
        )


def _check_columns(columns: Columns, trial: Trial, spec: Specification, option: str) -> None:
    flag, labelled = flag_of(option), columns_used_as_labels(trial.formula.variables)
    for name, sd in error_sds(spec, option).items():
        if name not in trial.covariates:
            raise InputError(
                f"{flag} names {name!r}, which is not a covariate in the formula. "
                f"{suggest(name, trial.covariates)}"
            )
        if name in (*trial.formula.offset_columns, spec.by, spec.target_weights):
            raise InputError(
                f"{flag} is not built for {name!r}, since an offset, --by or --target-weights "
                "takes it as exact. Remove one of its uses."
            )
        for column in (trial.columns[name], columns[name]):
            observed = raw(column)[~is_missing(column)]
            is_label = name in labelled or isinstance(column, Factor | Logical | Dates)
            if is_label or len(np.unique(observed)) < 3:
                raise InputError(
                    f"{flag} is for continuous covariates, and {name!r} is not one. Leave it out: "
                    "misclassification is not built."
                )
        if sd >= (spread := observed.std()):
            raise InputError(
                f"{flag} gives {name!r} an error SD of {sd:g}, and its observed SD is only "
                f"{spread:.3g}, so the true values could not vary. Give an SD, not a variance, "
                "in the covariate's units."
            )


def check_trial_errors(trial: Trial, spec: Specification) -> None:
    if flag := error_flag(spec):
        _check_analysis(trial, spec, flag)
        _check_columns(trial.columns, trial, spec, IN_TRIAL)
        error_sds(spec, IN_TARGET)  # a slip is better found before sampling
    if spec.measurement_error and any(notice.code == "grouped-rows" for notice in trial.notices):
        raise InputError(
            "--measurement-error is not built for counts of patients, who would share one "
            "measurement. Give a row for each patient."
        )


def check_target_errors(
    trial: Trial, target: Target, spec: Specification, is_summary: bool
) -> None:
    """Stage two may add the option, so the analysis is checked again."""
    if not spec.target_measurement_error:
        if spec.measurement_error and target.trial_rows is not None:
            _check_columns(trial.columns, trial, spec, IN_TRIAL)  # and it may add --by
        return
    flag = flag_of(IN_TARGET)
    _check_analysis(trial, spec, flag)
    if is_summary:
        raise InputError(
            f"{flag} is not built for --target-summary. Remove it, and give the SD of the true "
            "values in the summary."
        )
    if target.trial_rows is not None:
        raise InputError(
            f"{flag} needs --target. For a trial that is its own target, use --measurement-error."
        )
    _check_columns(target.columns, trial, spec, IN_TARGET)
