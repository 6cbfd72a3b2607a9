"""A PyMC model of incomplete covariates, assuming that they are missing at random.

Each is regressed on the complete covariates and on the incomplete ones before it: categorical ones
first, by multinomial logit, then continuous ones, by linear regression. A missing continuous value
is a parameter. A missing category is summed out, so each row is expanded into its possible
versions.

A covariate that is measured with error is a parameter in every row, and what was observed is normal
about it.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymim.errors import InputError
from pymim.models.design import Encoding, Locate
from pymim.models.regression import Tensor
from pymim.models.sampling.imputed import ImputationModel, Imputed
from pymim.models.sampling.pymc_terms import LOG_DENSITY
from pymim.populations.missing import filled
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.syntax import Node, columns_in, columns_used_as_labels, deparse
from pymim.reading.expressions.values import (
    Basis,
    Column,
    Columns,
    Factor,
    Logical,
    is_missing,
    raw,
    take,
)
from pymim.support.arrays import Array

_MOST_VERSIONS = 500
_PRIOR_SCALE = 2.5
# Functions of a latent covariate are tabulated on this grid of standard deviations.
_GRID = np.linspace(-10, 10, 4001)


@dataclass(frozen=True, eq=False)
class _Continuous:
    centre: float
    spread: float
    logged: bool

    def original(self, standard: Array) -> Array:
        values = self.centre + self.spread * standard
        return np.exp(values) if self.logged else values


def _function_values(node: Node, name: str, x: Array, encoding: Encoding) -> Array:
    """(len(x), columns) of a formula's variable that reads an incomplete continuous column."""
    value = (
        Evaluator({name: x}, encoding.memory, False).value(node)
        if len(columns_in(node)) == 1
        else None
    )
    if isinstance(value, Basis):
        return value.values
    if not isinstance(value, np.ndarray):
        raise InputError(
            f"{name!r} cannot be imputed inside {deparse(node)}, or corrected for measurement "
            "error, since that is not a smooth function of it alone. "
            f"Add that expression to the data as a column, or write products with ':'."
        )
    return value[:, None]


def _readers(encoding: Encoding, name: str) -> dict[int, Node]:
    used = {variable for variables in encoding.column_variables for variable in variables}
    nodes = encoding.formula.variables
    return {v: nodes[v] for v in sorted(used) if name in columns_in(nodes[v])}


def _standardization(name: str, observed: Array, encoding: Encoding) -> _Continuous:
    """On the log scale if the formula needs the covariate to be positive."""
    for logged in (False, True)[: 1 + (observed.min() > 0)]:
        values = np.log(observed) if logged else observed
        scale = _Continuous(float(values.mean()), float(values.std()), logged)
        grid = np.append(scale.original(_GRID), [] if logged else [-observed.max()])
        tables = (
            _function_values(x, name, grid, encoding) for x in _readers(encoding, name).values()
        )
        if all(np.isfinite(table).all() for table in tables):
            return scale
    raise InputError(
        f"The formula is undefined for some values that {name!r} could be imputed as. Add the "
        f"transformed covariate to the data as a column."
    )


class CovariateModel:
    """Adds its variables to the current PyMC model. `known` are the trial's columns, and `errors`
    the SDs of the measurement errors."""

    def __init__(
        self,
        columns: Columns,
        known: Columns,
        encoding: Encoding,
        treatment: str,
        locate: Locate,
        errors: dict[str, float],
    ) -> None:
        self.source, self.errors = columns, errors
        missing = {name: is_missing(column) for name, column in columns.items()}
        self.absent = {name: mask for name, mask in missing.items() if mask.any() or name in errors}
        labelled = columns_used_as_labels(encoding.formula.variables) | {treatment}
        self.levels: dict[str, Array] = {}
        for name, column in columns.items():
            in_trial = np.unique(raw(known[name])[~is_missing(known[name])])
            here = np.unique(raw(column)[~is_missing(column)])
            if name in labelled or isinstance(column, Factor | Logical) or len(here) == 1:
                self.levels[name] = here
            elif len(in_trial) == 2 and set(here) <= set(in_trial):
                self.levels[name] = in_trial
        self.scales = {
            name: _standardization(name, raw(columns[name])[~absent], encoding)
            for name, absent in self.absent.items()
            if name not in self.levels
        }
        self._expand(locate)
        self.latent: dict[str, Tensor] = {}  # standardized, in the expanded rows
        before = len(pm.modelcontext(None).free_RVs)
        self.density = self._covariate_density()
        added = [variable.name for variable in pm.modelcontext(None).free_RVs[before:]]
        self.parameters = [name for name in added if not name.startswith("missing")]

    def _expand(self, locate: Locate) -> None:
        names = [name for name in self.absent if name in self.levels]
        size = len(raw(next(iter(self.source.values()))))
        self.uncertain = np.flatnonzero(sum((self.absent[name] for name in names), np.zeros(size)))
        versions = []
        for row in self.uncertain.tolist():
            choices = [
                self.levels[name] if self.absent[name][row] else raw(self.source[name])[[row]]
                for name in names
            ]
            if math.prod(map(len, choices)) > _MOST_VERSIONS:
                raise InputError(
                    f"The missing categories in {locate(row)} have over {_MOST_VERSIONS} "
                    f"combinations. Merge levels, or leave out that row."
                )
            versions.append(np.array(list(itertools.product(*choices))))
        counts = np.array([len(version) for version in versions], dtype=int)
        certain = np.setdiff1d(np.arange(size), self.uncertain)
        self.certain = len(certain)
        self.parent = np.concatenate([certain, np.repeat(self.uncertain, counts)])
        self.columns: dict[str, Column] = {
            n: take(c, self.parent) for n, c in filled(self.source).items()
        }
        for position, name in enumerate(names):
            raw(self.columns[name])[self.certain :] = np.concatenate(versions)[:, position]
        # For each uncertain row, where its versions stand; short lists repeat their last.
        steps = np.arange(counts.max(initial=1))
        self.versions = (self.certain + np.cumsum(counts) - counts)[:, None] + np.minimum(
            steps, counts[:, None] - 1
        )
        self.padding = np.where(steps < counts[:, None], 0, -1e9)

    def _features(self, name: str) -> Array:
        values = raw(self.columns[name]).astype(float)
        if name in self.levels:
            indicators = (values[:, None] == self.levels[name][1:]).astype(float)
            return indicators - indicators.mean(axis=0)
        return ((values - values.mean()) / values.std())[:, None]

    def _covariate_density(self) -> Tensor:
        size = len(self.parent)
        complete = [self._features(name) for name in self.source if name not in self.absent]
        fixed = np.column_stack([np.ones(size), *complete])
        density = pt.zeros(size)
        for number, name in enumerate(name for name in self.absent if name in self.levels):
            indicators = (raw(self.columns[name])[:, None] == self.levels[name][1:]).astype(float)
            if indicators.size:
                shape = (indicators.shape[1], fixed.shape[1])
                slopes = pm.Normal(f"category {number}", 0, _PRIOR_SCALE, shape=shape)
                logits = pt.dot(fixed, slopes.T)
                density += (indicators * logits).sum(axis=1) - pt.log1p(pt.exp(logits).sum(axis=1))
                fixed = np.column_stack([fixed, self._features(name)])
        for number, (name, scale) in enumerate(self.scales.items()):
            values, absent = raw(self.columns[name]), self.absent[name]
            standard = ((np.log(values) if scale.logged else values) - scale.centre) / scale.spread
            if name in self.errors:
                latent = self._true_values(name, number)[self.parent]
            else:
                unknown = pm.Flat(f"missing {number}", shape=int(absent.sum()))
                position = np.maximum(np.cumsum(absent) - 1, 0)[self.parent]
                latent = pt.switch(absent[self.parent], unknown[position], standard)
            slopes = pm.Normal(f"slopes {number}", 0, _PRIOR_SCALE, shape=fixed.shape[1] + number)
            mean = pt.dot(fixed, slopes[: fixed.shape[1]])
            for at, earlier in enumerate(self.latent.values()):
                mean += slopes[fixed.shape[1] + at] * earlier
            density += pm.logp(pm.Normal.dist(mean, pm.Exponential(f"spread {number}", 1)), latent)
            self.latent[name] = latent
        return density

    def _true_values(self, name: str, number: int) -> Tensor:
        """Standardized, in the rows as given. Adds the density of their measurements."""
        scale, sd, seen = self.scales[name], self.errors[name], ~self.absent[name]
        observed = raw(self.source[name])[seen]
        start = np.zeros(len(seen))
        start[seen] = (
            (np.log(observed) if scale.logged else observed) - scale.centre
        ) / scale.spread
        # Sampled in units of the error, so that a small one needs no small steps.
        steps = pm.Flat(f"missing steps {number}", shape=len(seen))
        latent = start + np.where(seen, sd / observed.std(), 1) * steps
        values = scale.centre + scale.spread * latent[np.flatnonzero(seen)]
        measured = pm.Normal.dist(pt.exp(values) if scale.logged else values, sd)
        pm.Potential(f"measurements {number}", pm.logp(measured, observed).sum())
        pm.Deterministic(f"missing {number}", latent)
        return latent

    def linear_predictor(
        self, encoding: Encoding, coefficients: Tensor, rows: Array, locate: Locate
    ) -> Tensor:
        """In some of the expanded rows, without the offset."""
        functions: dict[int, list[Tensor]] = {}
        for name, scale in self.scales.items():
            latent = self.latent[name][rows]
            for variable, node in _readers(encoding, name).items():
                table = _function_values(node, name, scale.original(_GRID), encoding)
                functions[variable] = [_interpolated(column, latent) for column in table.T]
        columns = {name: take(column, rows) for name, column in self.columns.items()}
        widths = {variable: len(parts) for variable, parts in functions.items()}
        known = encoding.matrix(
            columns, len(rows), lambda at: locate(self.parent[rows[at]]), widths
        )
        alike: dict[tuple[tuple[int, int], ...], list[int]] = {}
        for at, pairs in enumerate(
            zip(encoding.column_variables, encoding.column_parts, strict=True)
        ):
            key = tuple((v, part) for v, part in zip(*pairs, strict=True) if v in functions)
            alike.setdefault(key, []).append(at)
        return sum(
            math.prod(
                (functions[v][part] for v, part in key),
                start=pt.dot(known[:, at], coefficients[at]),
            )
            for key, at in alike.items()
        )

    def finish(self, outcome_density: Tensor) -> list[str]:
        """Adds the joint density of the expanded rows, and names what `imputed` needs sampled."""
        density = self.density + outcome_density
        pm.Potential("known categories", density[: self.certain].sum())
        names = [f"missing {number}" for number in range(len(self.scales))] + self.parameters
        if not len(self.uncertain):
            return names
        versions = pm.Deterministic("versions", density[self.versions] + self.padding)
        pm.Potential("unknown categories", pt.logsumexp(versions, axis=1).sum())
        return [*names, "versions"]

    def imputed(self, draws: dict[str, Array], rng: np.random.Generator) -> Imputed:
        """`draws` are (draws, ...), chains end to end."""
        unknown = {name: mask | (name in self.errors) for name, mask in self.absent.items()}
        rows = np.flatnonzero(sum(unknown.values()))
        count = len(next(iter(draws.values())))
        values = {name: np.tile(raw(self.source[name])[rows], (count, 1)) for name in self.absent}
        for number, (name, scale) in enumerate(self.scales.items()):
            values[name][:, unknown[name][rows]] = scale.original(draws[f"missing {number}"])
        if len(self.uncertain):
            picks = (draws["versions"] + rng.gumbel(size=draws["versions"].shape)).argmax(axis=2)
            chosen = self.versions[np.arange(len(self.uncertain)), picks]
            for name in values.keys() - self.scales.keys():
                values[name][:, np.searchsorted(rows, self.uncertain)] = raw(self.columns[name])[
                    chosen
                ]
        logged = tuple(name for name, scale in self.scales.items() if scale.logged)
        parameters = {name: draws[name].reshape(count, -1) for name in self.parameters}
        model = ImputationModel(
            self.source, self.levels, logged, parameters, draws[LOG_DENSITY], self.errors
        )
        return Imputed(rows, values, model)


def _interpolated(table: Array, x: Tensor) -> Tensor:
    step, slopes = _GRID[1] - _GRID[0], np.diff(table)
    if np.allclose(slopes, slopes[0], rtol=1e-6, atol=0):
        return (x - _GRID[0]) * ((table[-1] - table[0]) / np.ptp(_GRID)) + table[0]
    position = (x - _GRID[0]) / step
    cell = pt.clip(pt.cast(pt.floor(position), "int64"), 0, len(slopes) - 1)
    return pt.constant(table)[cell] + pt.constant(slopes)[cell] * (position - cell)
