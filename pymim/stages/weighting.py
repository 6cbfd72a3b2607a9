"""The weights under which the trial has the target's means (Signorovitch's MAIC)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymim.errors import EstimationError, InputError, Notice, listing
from pymim.models.design import learn_encoding
from pymim.models.tilting import effective_size, independent_columns, tilting_weights
from pymim.populations.missing import filled
from pymim.problem import Problem
from pymim.reading.expressions.values import take_rows
from pymim.reading.formula import Formula
from pymim.support.arrays import Array

_CHUNK = 2**16
_FEWEST_EFFECTIVE = 20  # patients an arm


@dataclass(frozen=True, eq=False)
class Balancing:
    names: tuple[str, ...]
    columns: Array  # (fitted rows, terms)
    goals: Array  # their means in the target
    groups: dict[str, Array]  # the rows that are weighted together: the trial's, or each arm's

    @property
    def gaps(self) -> Array:
        """Columns whose weighted means are zero: one for each term in each group."""
        gaps = self.columns - self.goals
        return np.hstack([gaps * rows[:, None] for rows in self.groups.values()])

    def weights(self, counts: Array | None = None) -> Array:
        """Where each arm has its own, they sum to its size, which keeps the allocation ratio."""
        counts = np.ones(len(self.columns)) if counts is None else counts
        weights = np.zeros(len(counts))
        for group, rows in self.groups.items():
            gaps = self.columns[rows] - self.goals
            own = tilting_weights(gaps, counts[rows]) if counts[rows].any() else None
            if own is None:
                raise EstimationError(
                    f"No weights give {group} the target's means: {self._obstacle(group, counts)}. "
                    "Check the units, leave that term out of --balance, or use --method mim, which "
                    "extrapolates."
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
        gaps, at = self.columns[rows] - self.goals, 0
        while counts[rows].any() and tilting_weights(gaps[:, : at + 1], counts[rows]) is not None:
            at += 1
        earlier = listing(self.names[:at])
        return f"the mean of {self.names[at]!r} cannot be reached together with {earlier}"


@dataclass(frozen=True, eq=False)
class Weighting:
    balancing: Balancing
    weights: Array  # of the fitted rows
    arms: dict[str, Array]  # which of them are in each arm

    @property
    def ess(self) -> float:
        return effective_size(self.weights)

    def net_of_fitting(self, influence: Array, unshrinks: bool = False) -> Array:
        """Influences (rows, figures) under fixed weights, less what the matched terms explain of
        them: fitted weights take that out. `unshrinks` undoes each patient's pull on the fit."""
        terms, shares = independent_columns(self.balancing.gaps), self.weights / self.weights.sum()
        pulls = shares[:, None] * np.linalg.solve((terms.T * shares) @ terms, terms.T).T
        net = influence - pulls @ (terms.T @ influence)
        leverage = (pulls * terms).sum(axis=1, keepdims=True) * unshrinks
        return net / np.maximum(1 - leverage, 1e-8)

    @property
    def notices(self) -> list[Notice]:
        size, arm = min((effective_size(self.weights[own]), arm) for arm, own in self.arms.items())
        if size >= _FEWEST_EFFECTIVE:
            return []
        message = (
            f"The weights leave arm {arm!r} an effective sample size of {size:.1f}, so a few "
            "patients decide the answer, and its interval may be too narrow. Balance fewer terms, "
            "or use --method mim."
        )
        return [Notice("low-ess", message)]

    def to_dict(self) -> dict[str, Any]:
        shares = self.weights / self.weights.sum()
        return {
            "ess": self.ess,
            "n": len(shares),
            "largest": float(shares.max() * len(shares)),  # times the mean weight
            "arms": [
                {"arm": arm, "n": int(rows.sum()), "ess": effective_size(shares[rows])}
                for arm, rows in self.arms.items()
            ],
            "balance": self._balance(slice(None)),
            "balance_by_arm": [
                {"arm": arm} | term
                for arm, rows in self.arms.items()
                for term in self._balance(rows)
            ],
        }

    def _balance(self, rows: Array | slice) -> list[dict[str, Any]]:
        names, columns = self.balancing.names, self.balancing.columns[rows]
        after = np.average(columns, axis=0, weights=self.weights[rows])
        means = np.column_stack([columns.mean(axis=0), after, self.balancing.goals]).tolist()
        return [
            {"name": name} | dict(zip(("trial", "weighted", "target"), own, strict=True))
            for name, own in zip(names, means, strict=True)
        ]


def balance_terms(problem: Problem) -> Formula:
    trial = problem.trial
    return trial.balance or trial.formula.without(trial.treatment)


def balancing_of(problem: Problem) -> Balancing:
    trial, target, terms = problem.trial, problem.target, balance_terms(problem)
    if not terms.terms:
        raise InputError(
            "There is nothing to weight for. Add covariates to the formula, or --balance."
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
        groups = {f"arm {x!r}": trial.arm[trial.fitted] == at for at, x in enumerate(trial.arms)}
    return Balancing(encoding.names[1:], columns[:, 1:], totals[1:] / shares.sum(), groups)


def weighting_of(problem: Problem) -> Weighting:
    trial, balancing = problem.trial, balancing_of(problem)
    arms = {label: trial.arm[trial.fitted] == at for at, label in enumerate(trial.arms)}
    return Weighting(balancing, balancing.weights(), arms)
