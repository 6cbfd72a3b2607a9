"""The design of a network meta-regression:

    g(mu) = alpha_study + x beta + gamma_treatment + z delta_group

The covariates x are centred at our patients' means, and z are those that the formula crosses with
the treatment. The reference has no gamma, and its group has no delta.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from pymim.errors import InputError, opt
from pymim.models.design import Encoding, learn_encoding
from pymim.models.regression import whitening_basis
from pymim.populations.target import Target
from pymim.populations.trial import Trial
from pymim.published.network.structure import Groups
from pymim.reading.expressions.syntax import FACTOR_FUNCTIONS, Name, columns_in, deparse, is_call
from pymim.reading.expressions.values import take_rows
from pymim.support.arrays import Array


def _crossed_columns(trial: Trial, encoding: Encoding) -> Array:
    formula, treatment = trial.formula, trial.treatment
    coded = {at for at, x in enumerate(formula.variables) if treatment in columns_in(x)}
    for node in (formula.variables[at] for at in coded):
        if not (isinstance(node, Name) or is_call(node, *FACTOR_FUNCTIONS, "relevel")):
            raise InputError(
                f"In a network, every treatment has its own effect. Write {treatment} in place of "
                f"{deparse(node)}, and use {opt.shared_modifiers} for what treatments share."
            )
    crossed = [
        {formula.variables[at] for at in term if at not in coded}
        for term in formula.terms
        if coded & set(term)
    ]
    variables = encoding.formula.variables
    columns = encoding.column_variables[1:]
    return np.array([{variables[at] for at in used} in crossed for used in columns], bool)


def _orthonormalizer(columns: Array, names: Sequence[str]) -> Array:
    design = np.column_stack([np.ones(len(columns)), columns])
    return whitening_basis(design, ("(Intercept)", *names))[1:, 1:]


@dataclass(frozen=True, eq=False)
class NetworkDesign:
    """The coefficients are, in order, the alphas, beta, the gammas and the deltas. Beta and each
    delta are sampled on orthonormal columns."""

    encoding: Encoding
    columns: Array  # our patients', as the formula gives them
    crossed: Array  # a mask of those that modify the effects
    treatment: str
    treatments: tuple[str, ...]
    groups: Groups
    studies: tuple[str, ...]

    @classmethod
    def of(cls, trial: Trial, groups: Groups, studies: Iterable[str]) -> Self:
        own = take_rows(trial.columns, trial.fitted)
        encoding = learn_encoding(trial.formula.without(trial.treatment), own)
        columns = encoding.matrix(
            own, len(trial.fitted), lambda x: trial.table.locate(trial.fitted[x])
        )
        crossed = _crossed_columns(trial, encoding)
        return cls(
            encoding, columns[:, 1:], crossed, trial.treatment, trial.arms, groups, (*studies,)
        )

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.encoding.names[1:]

    @property
    def modifiers(self) -> list[str]:
        return [
            name
            for name, is_crossed in zip(self.covariates, self.crossed, strict=True)
            if is_crossed
        ]

    @cached_property
    def _bases(self) -> tuple[Array, Array]:
        return (
            _orthonormalizer(self.columns, self.covariates),
            _orthonormalizer(self.columns[:, self.crossed], self.modifiers),
        )

    @cached_property
    def names(self) -> list[str]:
        return [
            *(f"study[{study}]" for study in self.studies),
            *self.covariates,
            *(f"{self.treatment}[{label}]" for label in self.treatments[1:]),
            *(
                f"{self.treatment}[{', '.join(x)}]:{y}"
                for x in self.groups[1:]
                for y in self.modifiers
            ),
        ]

    @cached_property
    def is_slope(self) -> Array:
        counts = [len(self.studies), len(self.covariates), len(self.treatments) - 1]
        return np.repeat([False, True, False, True], [*counts, len(self.names) - sum(counts)])

    @cached_property
    def to_units(self) -> Array:
        """From the coefficients as they are sampled to those in the covariates' own units."""
        of_all, of_modifiers = self._bases
        return block_diag(
            np.eye(len(self.studies)), of_all, np.eye(len(self.treatments) - 1),
            *[of_modifiers] * len(self.groups[1:]),
        )  # fmt: skip

    def columns_in(self, population: Target | None, rows: Array) -> Array:
        if population is None or not self.covariates:
            return np.zeros((len(rows), 0))
        own = take_rows(population.columns, rows)
        return self.encoding.matrix(own, len(rows), lambda x: population.table.locate(rows[x]))[
            :, 1:
        ]

    def matrix(self, columns: Array, study: int, treatment: str) -> tuple[Array, Array]:
        """The design of some rows of one arm, and the positions of its coefficients."""
        centred, ones = columns - self.columns.mean(axis=0), np.ones((len(columns), 1))
        arm, first = self.treatments.index(treatment), len(self.studies) + len(self.covariates)
        group = next(at for at, members in enumerate(self.groups) if treatment in members)
        parts = [ones, centred @ self._bases[0]]
        positions = [study, *range(len(self.studies), first)]
        if arm:
            parts.append(ones)
            positions.append(first + arm - 1)
        if group:
            start = first + len(self.treatments) - 1 + (group - 1) * len(self.modifiers)
            parts.append(centred[:, self.crossed] @ self._bases[1])
            positions += range(start, start + len(self.modifiers))
        return np.hstack(parts), np.array(positions)
