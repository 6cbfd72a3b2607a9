"""The weights under which the trial has the target's means (Signorovitch's MAIC)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymim.errors import EstimationError, InputError, Notice, listing, opt
from pymim.models.design import learn_encoding
from pymim.models.tilting import effective_size, independent_columns, tilting_weights
from pymim.populations.missing import filled
from pymim.problem import Problem
from pymim.reading.expressions.values import take_rows
from pymim.reading.formula import Formula
from pymim.support.arrays import Array
from pymim.support.serialization import optional

_CHUNK = 2**16
_FEWEST_EFFECTIVE = 20  # patients per arm


@dataclass(frozen=True, eq=False)
class Balancing:
    names: tuple[str, ...]
    columns: Array  # (fitted rows, terms)
    goals: Array  # their means in the target
    groups: dict[str, Array]  # the rows that are weighted together: the trial's, or each arm's

    @property
    def deviations(self) -> Array:
        """Columns whose weighted means are zero: one for each term in each group."""
        deviations = self.columns - self.goals
        return np.hstack([deviations * rows[:, None] for rows in self.groups.values()])

    def weights(self, counts: Array | None = None) -> Array:
        """Where each arm has its own, they sum to its size, which keeps the allocation ratio."""
        counts = np.ones(len(self.columns)) if counts is None else counts
        weights = np.zeros(len(counts))
        for group, rows in self.groups.items():
            deviations = self.columns[rows] - self.goals
            own = tilting_weights(deviations, counts[rows]) if counts[rows].any() else None
            if own is None:
                raise EstimationError(
                    f"No weights give {group} the target's means: {self._obstacle(group, counts)}. "
                    f"Check the units, leave that term out of {opt.balance}, or use "
                    f"{opt.method('mim')}, which extrapolates."
                )
            weights[rows] = own * (counts[rows].sum() / own.sum() if len(self.groups) > 1 else 1)
        return weights

    def _obstacle(self, group: str, counts: Array) -> str:
        rows = self.groups[group]
        for name, column, goal in zip(self.names, self.columns[rows].T, self.goals, strict=True):
            if not column.min() <= goal <= column.max():
                return (
                    f"{name!r} has a mean of {goal:.4g} in the target, and runs only from "
                    f"{column.min():.4g} to {column.max():.4g} in {group}"
                )
        deviations, at = self.columns[rows] - self.goals, 0
        while (
            counts[rows].any()
            and tilting_weights(deviations[:, : at + 1], counts[rows]) is not None
        ):
            at += 1
        earlier = listing(self.names[:at])
        return f"the mean of {self.names[at]!r} cannot be reached together with {earlier}"


@dataclass(frozen=True)
class ArmWeights:
    arm: str
    n: int
    ess: float


@dataclass(frozen=True, kw_only=True)
class TermBalance:
    """A term's mean in the trial, after weighting, and in the target."""

    arm: str | None = optional()
    name: str
    trial: float
    weighted: float
    target: float


@dataclass(frozen=True)
class WeightSummary:
    ess: float
    n: int
    largest: float  # as a multiple of the mean weight
    arms: tuple[ArmWeights, ...]
    balance: tuple[TermBalance, ...]
    balance_by_arm: tuple[TermBalance, ...] = ()


@dataclass(frozen=True, eq=False)
class Weighting:
    balancing: Balancing
    weights: Array  # of the fitted rows
    arms: dict[str, Array]  # which of them are in each arm

    @property
    def ess(self) -> float:
        return effective_size(self.weights)

    def net_of_fitting(self, influence: Array, leverage_adjusted: bool = False) -> Array:
        """Correct influences (rows, estimates) for the fitting of the weights, by removing what the
        matched terms explain. `leverage_adjusted` adds the HC3 correction."""
        terms = independent_columns(self.balancing.deviations)
        shares = self.weights / self.weights.sum()
        pulls = shares[:, None] * np.linalg.solve((terms.T * shares) @ terms, terms.T).T
        net = influence - pulls @ (terms.T @ influence)
        leverage = (pulls * terms).sum(axis=1, keepdims=True) * leverage_adjusted
        return net / np.maximum(1 - leverage, 1e-8)

    @property
    def notices(self) -> list[Notice]:
        size, arm = min((effective_size(self.weights[own]), arm) for arm, own in self.arms.items())
        if size >= _FEWEST_EFFECTIVE:
            return []
        message = (
            f"The weights leave arm {arm!r} an effective sample size of {size:.1f}, so a few "
            "patients decide the answer, and its interval may be too narrow. Balance fewer terms, "
            f"or use {opt.method('mim')}."
        )
        return [Notice("low-ess", message)]

    def summary(self) -> WeightSummary:
        shares, balancing = self.weights / self.weights.sum(), self.balancing

        def balance(rows: Array | slice, arm: str | None = None) -> Iterator[TermBalance]:
            columns = balancing.columns[rows]
            weighted = np.average(columns, axis=0, weights=self.weights[rows])
            means = np.column_stack([columns.mean(axis=0), weighted, balancing.goals]).tolist()
            for name, (before, after, goal) in zip(balancing.names, means, strict=True):
                yield TermBalance(arm=arm, name=name, trial=before, weighted=after, target=goal)

        arms = self.arms.items()
        return WeightSummary(
            self.ess,
            len(shares),
            float(shares.max() * len(shares)),
            tuple(ArmWeights(arm, int(x.sum()), effective_size(shares[x])) for arm, x in arms),
            tuple(balance(slice(None))),
            tuple(term for arm, rows in arms for term in balance(rows, arm)),
        )


def balance_terms(problem: Problem) -> Formula:
    trial = problem.trial
    return trial.balance or trial.formula.without(trial.treatment)


def balancing_of(problem: Problem) -> Balancing:
    trial, target, terms = problem.trial, problem.target, balance_terms(problem)
    if not terms.terms:
        raise InputError(
            f"There is nothing to weight for. Add covariates to the formula, or {opt.balance}."
        )
    own, other = filled(take_rows(trial.columns, trial.fitted)), filled(target.columns)
    encoding = learn_encoding(terms, own)
    columns = encoding.matrix(
        own, len(trial.fitted), lambda row: trial.table.locate(trial.fitted[row])
    )
    shares = next(
        x for x in (target.exact_weights, target.weights, np.ones(len(target))) if x is not None
    )
    totals = np.zeros(columns.shape[1])
    for start in range(0, len(target), _CHUNK):
        rows = np.arange(start, min(start + _CHUNK, len(target)))

        def locate(row: int, first: int = start) -> str:
            return target.table.locate(first + row)

        totals += shares[rows] @ encoding.matrix(take_rows(other, rows), len(rows), locate)
    groups = {"the trial": np.ones(len(columns), bool)}
    if problem.spec.balance_arms:
        groups = {f"arm {x!r}": trial.fitted_arm == at for at, x in enumerate(trial.arms)}
    return Balancing(encoding.names[1:], columns[:, 1:], totals[1:] / shares.sum(), groups)


def weighting_of(problem: Problem) -> Weighting:
    trial, balancing = problem.trial, balancing_of(problem)
    arms = dict(zip(trial.arms, trial.members, strict=True))
    return Weighting(balancing, balancing.weights(), arms)
