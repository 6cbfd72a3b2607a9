"""Reads the known SDs of covariates' measurement errors, and refuses what cannot be corrected."""

import numpy as np

from pymim.errors import InputError, opt, suggest
from pymim.populations.target import Target
from pymim.populations.trial import Trial
from pymim.reading.expressions.syntax import columns_used_as_labels
from pymim.reading.expressions.values import Columns, Dates, Factor, Logical, is_missing, raw
from pymim.specification import Specification

IN_TRIAL, IN_TARGET = "measurement_error", "target_measurement_error"


def error_option(spec: Specification) -> str | None:
    """The option that declares a measurement error, if one does."""
    return next((opt[name] for name in (IN_TRIAL, IN_TARGET) if getattr(spec, name)), None)


def _check_analysis(trial: Trial, spec: Specification, named: str) -> None:

    if len(trial.outcomes) > 1:
        raise InputError(f"{named} does not support joint outcomes. Analyse each outcome alone.")
    if trial.formula.smooths:
        raise InputError(f"{named} does not support s(). Use ns() in its place.")
    if spec.variance == "robust":
        raise InputError(
            f"{named} does not support {opt.variance('robust')} or {opt.cluster}. Use "
            f"{opt.variance('model')}."
        )


def _check_columns(columns: Columns, trial: Trial, spec: Specification, option: str) -> None:
    named, labelled = opt[option], columns_used_as_labels(trial.formula.variables)
    for name, sd in getattr(spec, option):
        if name not in trial.covariates:
            raise InputError(
                f"{named} names {name!r}, which is not a covariate in the formula. "
                f"{suggest(name, trial.covariates)}"
            )
        if name in (*trial.formula.offset_columns, spec.by, spec.target_weights):
            raise InputError(
                f"{named} does not support {name!r}, since an offset, {opt.by} or "
                f"{opt.target_weights} takes it as exact. Remove one of its uses."
            )
        for column in (trial.columns[name], columns[name]):
            observed = raw(column)[~is_missing(column)]
            is_label = name in labelled or isinstance(column, Factor | Logical | Dates)
            if is_label or len(np.unique(observed)) < 3:
                raise InputError(
                    f"{named} is for continuous covariates, and {name!r} is not one. Leave it out: "
                    "misclassification is not supported."
                )
        if sd >= (spread := observed.std()):
            raise InputError(
                f"{named} gives {name!r} an error SD of {sd:g}, and its observed SD is only "
                f"{spread:.3g}, so the true values could not vary. Give an SD, not a variance, "
                "in the covariate's units."
            )


def check_trial_errors(trial: Trial, spec: Specification) -> None:
    if named := error_option(spec):
        _check_analysis(trial, spec, named)
        _check_columns(trial.columns, trial, spec, IN_TRIAL)

    if spec.measurement_error and any(notice.code == "grouped-rows" for notice in trial.notices):
        raise InputError(
            f"{opt.measurement_error} does not support counts of patients, who would share one "
            "measurement. Give a row for each patient."
        )


def check_target_errors(
    trial: Trial, target: Target, spec: Specification, is_summary: bool
) -> None:
    """Stage two may add the option, so the analysis is checked again."""
    if not spec.target_measurement_error:
        if spec.measurement_error and target.trial_rows is not None:
            _check_columns(trial.columns, trial, spec, IN_TRIAL)  # and it may add `by`
        return
    named = opt[IN_TARGET]
    _check_analysis(trial, spec, named)
    if is_summary:
        raise InputError(
            f"{named} does not support {opt.target_summary}. Remove it, and give the SD of the "
            "true values in the summary."
        )
    if target.trial_rows is not None:
        raise InputError(
            f"{named} needs {opt.target}. For a trial that is its own target, use "
            f"{opt.measurement_error}."
        )
    _check_columns(target.columns, trial, spec, IN_TARGET)
