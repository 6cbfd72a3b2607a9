"""Rows of the trial that belong together: clusters, and the strata of the randomization."""

from dataclasses import dataclass

import numpy as np

from pymim.errors import InputError, Notice
from pymim.options import opt
from pymim.reading.expressions.values import MISSING, as_factor
from pymim.reading.table import Table
from pymim.support.arrays import Array

_FEW_CLUSTERS = 10


@dataclass(frozen=True, eq=False)
class Clusters:
    codes: Array  # of every row that was kept, from zero
    count: int  # of those with an outcome
    within_arms: bool  # whether each lies in one arm
    df: int


def group_codes(table: Table, names: list[str], notices: list[Notice]) -> Array:
    """Numbers the combinations of these columns' values from zero."""
    columns = [as_factor(table.column(name, notices, as_labels=True)).codes for name in names]
    for name, codes in zip(names, columns, strict=True):
        if (codes == MISSING).any():
            raise InputError(
                f"Column {name!r} is missing in {table.locate(int(codes.argmin()))}, so that row "
                f"belongs to no group. Fill it in, or leave such rows out with {opt.subset}."
            )
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()


def clusters_of(codes: Array, arm: Array, fitted: Array) -> Clusters:
    """Each arm's mean costs a degree of freedom where whole clusters were assigned."""
    arms, count = int(arm.max()) + 1, len(np.unique(codes[fitted]))
    within_arms = len(np.unique(codes[fitted] * (arms + 1) + arm[fitted])) == count
    return Clusters(codes, count, within_arms, count - (arms if within_arms else 1))


def read_clusters(
    table: Table, name: str, arm: Array, fitted: Array, notices: list[Notice]
) -> Clusters:
    clusters = clusters_of(group_codes(table, [name], notices), arm, fitted)
    own_arm, codes = arm[fitted], clusters.codes[fitted]
    fewest = min(len(np.unique(codes[own_arm == at])) for at in range(arm.max() + 1))
    if fewest < 2:
        raise InputError(
            f"An arm has only one value of {name!r}, so the variation between clusters cannot be "
            f"estimated. Name a finer {opt.cluster}."
        )
    if fewest < _FEW_CLUSTERS:
        notices.append(
            Notice(
                "few-clusters",
                f"An arm has only {fewest} values of {name!r}. The interval is on {clusters.df} "
                "degrees of freedom, and may still be too narrow if clusters differ much in size.",
            )
        )
    return clusters


def cluster_sums(values: Array, clusters: Array | None) -> Array:
    """(clusters, columns) from (rows, columns). Without clusters, each row is its own."""
    if clusters is None:
        return values
    return np.column_stack([np.bincount(clusters, column) for column in values.T])


def cross_product(influence: Array, clusters: Array | None) -> Array:
    """(columns, columns) from (rows, columns), with rows first summed within clusters."""
    sums = cluster_sums(influence, clusters)
    return sums.T @ sums
