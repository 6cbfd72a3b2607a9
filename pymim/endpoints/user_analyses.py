"""Checks the results of a second stage that the user wrote."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymim.errors import InputError
from pymim.estimands.estimand import Label
from pymim.stages.analyze import Analyses
from pymim.support.arrays import Array

SecondStage = Callable[[pd.DataFrame], tuple[Any, Any]]


def analyses_from(
    estimates: Any, variances: Any, names: Iterable[object] | None = None
) -> Analyses:
    """From a user's numbers: (M,) and (M,); or (M, effects) with variances or covariance
    matrices."""
    try:
        delta, v = np.asarray(estimates, dtype=float), np.asarray(variances, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            "Estimates and variances must be arrays of numbers, with a row for each synthesis."
        ) from error
    if delta.ndim == 1 and v.shape == delta.shape:
        delta, v = delta[:, None], v[:, None]
    if (
        delta.ndim != 2
        or len(delta) < 2
        or v.shape not in (delta.shape, (*delta.shape, delta.shape[1]))
    ):
        raise InputError(
            f"Pooling needs an estimate and a variance (or covariance matrix) from each of two or "
            f"more syntheses, not arrays of shapes {delta.shape} and {v.shape}."
        )
    diagonal = v if v.ndim == 2 else np.diagonal(v, axis1=1, axis2=2)
    is_finite = np.isfinite(v).reshape(len(v), -1).all(axis=1)[:, None]
    bad = ~(np.isfinite(delta) & (diagonal >= 0) & is_finite)
    if bad.any():
        raise InputError(
            f"{bad.any(axis=1).sum()} syntheses, from position {bad.any(axis=1).argmax()} on, have "
            "an estimate or variance that is missing, infinite or negative. Correct the second "
            "stage: leaving them out would bias the result."
        )
    count = delta.shape[1]
    default = ["effect"] if count == 1 else [f"effect {at + 1}" for at in range(count)]
    labels = tuple(Label(str(name), None) for name in (default if names is None else names))
    # Without covariances, those between effects are unknown, not zero.
    within = v.mean(axis=0) if v.ndim == 3 else np.where(np.eye(count), v.mean(axis=0), np.nan)
    return Analyses(labels, delta, diagonal, within)


def own_analyses(datasets: Iterable[pd.DataFrame], second_stage: SecondStage) -> Analyses:
    results = [second_stage(dataset) for dataset in datasets]
    if not all(isinstance(result, tuple | list) and len(result) == 2 for result in results):
        raise InputError("The second stage must return a pair: (estimate, variance).")
    estimates, variances = zip(*results, strict=True)
    if not isinstance(estimates[0], pd.Series):
        return analyses_from(estimates, variances)
    names = estimates[0].index
    aligned = [
        [_by_name(part, estimate, names) for part in (estimate, variance)]
        for estimate, variance in results
    ]
    return analyses_from([pair[0] for pair in aligned], [pair[1] for pair in aligned], names)


def _by_name(values: Any, estimate: pd.Series, names: pd.Index) -> Array:
    """In one order for all syntheses. Unlabelled variances follow their estimates' order."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        index = estimate.index
        values = (
            pd.Series(values, index) if np.ndim(values) < 2 else pd.DataFrame(values, index, index)
        )
    if not names.is_unique or any(
        len(axis) != len(names) or set(axis) != set(names) for axis in values.axes
    ):
        raise InputError(
            "The second stage must name the same effects, once each, in every synthesis."
        )
    return (values.loc[names] if values.ndim == 1 else values.loc[names, names]).to_numpy()
