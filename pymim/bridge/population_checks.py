"""Checks, from R's figures, that two populations which Python makes are what they should be."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymim.bridge.checks import Check, Pair, exact, largest_misfit
from pymim.bridge.engine import Answer
from pymim.estimators.base import Estimation
from pymim.populations.target import MatchedStatistic
from pymim.support.arrays import Array
from pymim.support.display import Document
from pymim.support.resources import tolerances


def simulated_population_checks(
    statistics: Sequence[MatchedStatistic], theirs: list[Document], correlations: Answer | None
) -> Iterator[Check]:
    """`theirs` has R's row for each of the statistics."""
    rules, rows = tolerances()["population"], []
    for ours, row in zip(statistics, theirs, strict=True):
        published = ours.published if row["published"] is None else row["published"]
        # A sample's extremes are bounds, which the population need not reach.
        bounded = {"min": min, "max": max}.get(ours.statistic, lambda built, _: built)
        allowed = rules["share"] if row["spread"] is None else rules["statistic"] * row["spread"]
        rows.append((bounded(row["built"], published), published, allowed))
    places = [f"the {x.statistic} of {x.covariate}" for x in statistics]
    name = "the population has the published statistics"
    built, expected, allowed = np.transpose(rows)
    yield largest_misfit(name, built, expected, allowed, rules["reason"], places)
    if correlations:
        built, expected = correlations["built"], correlations["expected"]
        allowed = np.full(len(built), rules["correlation"])
        name = "the population has the intended correlations"
        yield largest_misfit(name, built, expected, allowed, rules["correlation_reason"])


def whole_target_check(overall: Estimation, theirs: Array, tolerance: str) -> Check | Pair:
    """`theirs` is R's average of the subgroups' values, with a row for each draw."""
    name, values = "the whole target against its subgroups", overall.arms.values
    ours = values.reshape(len(values), -1)
    if ours.shape == theirs.shape and not overall.problem.spec.target_uncertainty:
        return exact(
            name,
            ours,
            theirs,
            "single" if tolerance == "iterative" else tolerance,
            np.abs(theirs).max(),
        )
    # The two runs then reweight the target in different ways, or lose different resamples.
    sides = [x.mean(axis=1) for x in (ours, theirs)]
    error = np.hypot(*(x.std(ddof=1) / np.sqrt(len(x)) for x in sides))
    return Pair(name, float(sides[0].mean()), float(sides[1].mean()), float(error), "Report")
