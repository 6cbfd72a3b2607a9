"""The weights under which the trial has the target's means (Signorovitch's MAIC), and what is
reported of any weights."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymim.errors import EstimationError, InputError, Notice, listing, opt
from pymim.models.design import learn_encoding
from pymim.models.tilting import effective_size, orthonormalizer, tilting_weights
from pymim.populations.missing import filled
from pymim.problem import Problem
from pymim.reading.expressions.values import take_rows
from pymim.reading.formula import Formula
from pymim.support.arrays import Array
from pymim.support.serialization import optional

_CHUNK = 2**16
_FEWEST_EFFECTIVE = 20  # patients per arm


@dataclass(frozen=True, eq=False, kw_only=True)
class Balancing:
    names: tuple[str, ...]
    columns: Array  # (fitted rows, terms)
    goals: Array  # their means in the target
    groups: dict[str, Array]  # the rows that are weighted together: the trial's, or each arm's
    in_target: Array  # a mask of the rows, if the target is made of the trial's own

    @property
    def deviations(self) -> Array:
        """Columns whose weighted means are zero: one for each term in each group."""
        deviations = self.columns - self.goals
        return np.hstack([deviations * rows[:, None] for rows in self.groups.values()])

    def weights(self, counts: Array | None = None) -> Array:
        """Where each arm has its own, they sum to its size, which keeps the allocation ratio."""
        counts = np.ones(len(self.columns)) if counts is None else counts
        weights, goals = np.zeros(len(counts)), self.goals
        if self.in_target.any():
            goals = np.average(self.columns, axis=0, weights=counts * self.in_target)
        for group, rows in self.groups.items():
            deviations = self.columns[rows] - goals
            own = tilting_weights(deviations, counts[rows]) if counts[rows].any() else None
            if own is None:
                raise EstimationError(
                    f"No weights give {group} the target's means: {self._obstacle(group, counts)}. "
                    f"Check the units, leave that term out of {opt.balance}, or use "
                    f"{opt.method('mim')}, which extrapolates."
                )
            weights[rows] = own * (counts[rows].sum() / own.sum() if len(self.groups) > 1 else 1)
        return weights

    def net_of_fitting(self, weights: Array, influence: Array, leverage_adjusted: bool) -> Array:
        """Removes what the matched terms explain. If the target is made of the trial's rows, it
        adds what comes from their means."""
        deviations = self.deviations
        of_goals = np.tile(self.columns - self.goals, len(self.groups)) * self.in_target[:, None]
        mapping = orthonormalizer(deviations)
        terms, shares = deviations @ mapping, weights / weights.sum()
        spread = (terms.T * shares) @ terms
        pulls = shares[:, None] * np.linalg.solve(spread, terms.T).T
        net = influence - pulls @ (terms.T @ influence)
        leverage = (pulls * terms).sum(axis=1, keepdims=True) * leverage_adjusted
        net /= np.where(self.in_target[:, None], 1, np.maximum(1 - leverage, 1e-8))
        if self.in_target.any():
            totals = np.repeat([shares @ rows for rows in self.groups.values()], len(self.goals))
            moves = of_goals * totals @ mapping / self.in_target.sum()
            net += moves @ np.linalg.solve(spread, terms.T @ influence)
        return net

    def totals(self, counts: Array | None = None) -> Array | None:
        """Each arm's total weight before it is normalized, over the target's size. None for weights
        that have no scale of their own."""
        return None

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
class ArmDifference:
    """The standardized difference in a term between an arm and the reference."""

    arm: str
    name: str
    before: float
    after: float


@dataclass(frozen=True)
class WeightSummary:
    ess: float
    n: int
    largest: float  # as a multiple of the mean weight
    arms: tuple[ArmWeights, ...]
    balance: tuple[TermBalance, ...]
    balance_by_arm: tuple[TermBalance, ...] = ()
    differences: tuple[ArmDifference, ...] | None = optional()  # if each arm has its own weights


@dataclass(frozen=True, eq=False)
class Weighting:
    balancing: Balancing
    weights: Array  # of the fitted rows
    arms: dict[str, Array]  # which of them are in each arm

    @property
    def ess(self) -> float:
        return effective_size(self.weights)

    def net_of_fitting(self, influence: Array, leverage_adjusted: bool = False) -> Array:
        """Corrects influences (rows, estimates) for the fitting of the weights.
        `leverage_adjusted` adds any HC3 correction for that fit."""
        return self.balancing.net_of_fitting(self.weights, influence, leverage_adjusted)

    def spreads(self, columns: Array) -> Array:
        """The SDs by which differences are standardized: the target arm's, as in R's cobalt, unless
        a column is constant there. Otherwise they are pooled over the arms."""
        variances = np.array([columns[rows].var(axis=0, ddof=1) for rows in self.arms.values()])
        is_target = [self.balancing.in_target[rows].any() for rows in self.arms.values()]
        own = variances[is_target if any(is_target) else slice(None)].mean(axis=0)
        return np.sqrt(np.where(own > 1e-12 * variances.mean(axis=0), own, variances.mean(axis=0)))

    def _differences(self) -> Iterator[ArmDifference]:
        columns, members = self.balancing.columns, np.array(list(self.arms.values()))
        means = np.array(
            [x @ columns / x.sum(axis=1)[:, None] for x in (members, members * self.weights)]
        )
        sizes = (means[:, 1:] - means[:, :1]) / np.maximum(self.spreads(columns), 1e-300)
        for arm, at in np.ndindex(sizes.shape[1:]):
            name, label = self.balancing.names[at], list(self.arms)[arm + 1]
            yield ArmDifference(label, name, *sizes[:, arm, at].tolist())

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
            tuple(self._differences()) if len(balancing.groups) > 1 else None,
        )


def balance_terms(problem: Problem) -> Formula:
    trial = problem.trial
    return trial.balance or trial.formula.without(trial.treatment)


def balancing_of(problem: Problem, by_arm: bool) -> Balancing:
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
    if by_arm:
        groups = {f"arm {x!r}": trial.fitted_arm == at for at, x in enumerate(trial.arms)}
    in_target = np.isin(trial.fitted, () if target.trial_rows is None else target.trial_rows)
    return Balancing(
        names=encoding.names[1:], columns=columns[:, 1:], goals=totals[1:] / shares.sum(),
        groups=groups, in_target=in_target,
    )  # fmt: skip


def weighting_of(problem: Problem, balancing: Balancing | None = None) -> Weighting:
    """By default, MAIC's."""
    balancing = balancing or balancing_of(problem, problem.spec.balance_arms)
    arms = dict(zip(problem.trial.arms, problem.trial.members, strict=True))
    return Weighting(balancing, balancing.weights(), arms)
