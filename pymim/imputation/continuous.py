"""Imputes a continuous outcome from its repeated measures: at random, or by conditional means."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymim.errors import InputError, opt
from pymim.imputation import repeated_measures
from pymim.imputation.base import MODEL_STREAM, OUTCOME_STREAM, Imputations
from pymim.imputation.completed import design_of_patients
from pymim.imputation.repeated_measures import Parameters
from pymim.imputation.rubin import barnard_rubin
from pymim.models.design import require_finite
from pymim.models.first_stage import FirstStage
from pymim.populations.dropout import (
    COPY_REFERENCE,
    JUMP_TO_REFERENCE,
    outcome_at_every_visit,
)
from pymim.populations.subjects import PatientTable
from pymim.populations.trial import Trial
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.syntax import deparse
from pymim.support.arrays import Array
from pymim.support.progress import progress_bar

_SPARE_PATIENTS = 3  # beyond a visit's coefficients, so that its variance has a posterior mean
_EXACT = 1e-9
_LONG_JACKKNIFE = 2000  # patients


def measures_of(trial: Trial) -> Array:
    """(rows, visits), with NaN where the outcome is missing."""
    assert trial.missing
    table, node, shape = trial.table, trial.missing.measured, trial.missing.is_observed.shape
    columns = (
        outcome_at_every_visit(table, node) if isinstance(table, PatientTable) else trial.columns
    )
    y, is_observed = Evaluator(columns, {}).numbers(node), trial.missing.is_observed.ravel()
    require_finite(np.where(is_observed, y, 0), node, lambda row: table.locate(row // shape[1]))
    return np.where(is_observed, y, np.nan).reshape(shape)


@dataclass(frozen=True, eq=False)
class Measurements:
    """The data of the imputation model. A baseline visit is not among its visits."""

    visits: tuple[str, ...]
    at: int
    y: Array  # (rows, visits)
    is_modelled: Array
    design: Array  # whitened, in each patient's own arm
    reference: Array  # and in the reference arm
    rough: Array  # (columns, visits): least squares at each visit
    strategy: Array
    start: Array

    @cached_property
    def residuals(self) -> Array:
        """What the model is fitted to. About a rough fit, a large constant costs no digits."""
        return np.where(self.is_modelled, self.y - self.design @ self.rough, np.nan)

    def missing_at(self, visit: int) -> Array:
        return np.flatnonzero(np.isnan(self.y[:, visit]))

    def conditional(self, fits: Parameters, visit: int) -> tuple[Array, Array]:
        """The means and SDs of a visit's missing outcomes, each (fits, missing rows), from fits to
        the residuals."""
        fits = Parameters(fits.coefficients + self.rough, fits.covariance)
        rows = self.missing_at(visit)
        groups: dict[tuple[bytes, str, int], list[int]] = {}
        for at, row in enumerate(rows):
            strategy, start = self.strategy[row], self.start[row]
            if strategy == COPY_REFERENCE and visit < start:  # a gap before the event is at random
                strategy = JUMP_TO_REFERENCE
            groups.setdefault((np.isnan(self.y[row]).tobytes(), strategy, start), []).append(at)
        means, spreads = np.empty((2, len(fits), len(rows)))
        for (_, strategy, start), own in groups.items():
            carried = repeated_measures.carried_effects(strategy, start, len(self.visits))
            y, design, reference = (x[rows[own]] for x in (self.y, self.design, self.reference))
            means[:, own], spreads[:, own] = repeated_measures.conditional_distribution(
                fits, visit, y, design, reference, carried
            )
        return means, spreads


def _check_identified(data: Measurements, name: str) -> None:
    remedy = (
        f"Leave that visit out with {opt.subset}, merge sparse levels, or simplify the formula."
    )
    together, width = data.is_modelled.T @ (1 * data.is_modelled), data.design.shape[1]
    for at, visit in enumerate(data.visits):
        own, where = data.is_modelled[:, at], f" at visit {visit!r}" if visit else ""
        if own.sum() < width + at + _SPARE_PATIENTS:
            raise InputError(
                f"Only {own.sum()} patients have {name}{where} before any intercurrent event, too "
                f"few for the {width + at} coefficients of its imputation model. {remedy}"
            )
        if np.linalg.matrix_rank(data.design[own], 1e-7) < width:
            raise InputError(
                f"An arm or a covariate's level has no {name}{where} before any intercurrent "
                f"event, so its mean there cannot be estimated. {remedy}"
            )
        if together[at].min() < _SPARE_PATIENTS:
            raise InputError(
                f"Only {together[at].min()} patients have {name} both{where} and at visit "
                f"{data.visits[together[at].argmin()]!r}, too few to estimate the correlation. "
                f"Leave one out with {opt.subset}."
            )
        both = data.is_modelled[:, : at + 1].all(axis=1)
        columns = np.hstack([data.design, data.residuals[:, : at + 1]])[both]
        if both.sum() > width + at + 1:
            pivots = np.abs(np.diag(np.linalg.qr(columns, mode="r")))
            if pivots[-1] < _EXACT * np.linalg.norm(columns[:, -1]):
                raise InputError(
                    f"{name}{where} can be computed from the earlier visits, as when it is a copy "
                    f"or a mean of them. Leave that visit out with {opt.subset}."
                )


def read_measurements(first_stage: FirstStage) -> Measurements:
    trial, (regression,) = first_stage.trial, first_stage.regressions
    missing, rows, y = trial.missing, np.arange(len(trial.table)), measures_of(trial)
    assert missing
    design, reference = (
        design_of_patients(trial, regression, rows, arm) @ regression.basis
        for arm in (trial.arm, 0 * trial.arm)
    )
    kept, rough, is_modelled = [], [], missing.is_modelled
    for visit, own in enumerate(is_modelled.T):
        fit = np.linalg.lstsq(design[own], y[own, visit], rcond=None)[0]
        errors = np.abs(y[own, visit] - design[own] @ fit)
        # At baseline, a change is zero or blank, and a value is the baseline covariate.
        is_exact = own.sum() > len(fit) and errors.max() <= _EXACT * np.abs(y[own, visit]).max()
        if visit == missing.at or (missing.is_observed[:, visit].any() and not is_exact):
            kept.append(visit)
            rough.append(fit)
    data = Measurements(
        tuple(missing.visits[at] for at in kept), kept.index(missing.at), y[:, kept],
        is_modelled[:, kept], design, reference, np.transpose(rough), missing.strategy,
        np.searchsorted(kept, missing.start),
    )  # fmt: skip
    _check_identified(data, deparse(missing.measured))
    return data


@dataclass(frozen=True)
class VisitMeans:
    """The arms' adjusted means of the continuous outcome at one visit."""

    visit: str
    estimates: Array
    variances: Array
    df: list[float | None]


@dataclass(frozen=True, eq=False)
class ContinuousImputations(Imputations):
    """Random draws from the posterior predictive distribution."""

    r_kind = "measures"

    @cached_property
    def data(self) -> Measurements:
        return read_measurements(self.first_stage)

    @cached_property
    def parameters(self) -> Parameters:
        return repeated_measures.posterior_draws(
            self.data.design, self.data.residuals, self.first_stage.spec.syntheses,
            self.generator(MODEL_STREAM),
        )  # fmt: skip

    def unshifted_at(self, visit: int) -> Array:
        means, spreads = self.data.conditional(self.parameters, visit)
        return means + spreads * self.generator(OUTCOME_STREAM, visit).standard_normal(means.shape)

    @cached_property
    def unshifted(self) -> Array:
        return self.unshifted_at(self.data.at)

    def outcomes(self, shifts: Array) -> Array:
        return self.unshifted + shifts

    def visit_means(self, targets: Array, shifts: Array) -> Iterator[VisitMeans]:
        """By least squares and Rubin's rules. `targets` has each arm's mean whitened design in the
        target, and `shifts` what is added in each arm."""
        data, arm = self.data, self.first_stage.trial.arm
        inverse, df = np.linalg.inv(data.design.T @ data.design), np.subtract(*data.design.shape)
        for visit, label in enumerate(data.visits):
            rows, rough = data.missing_at(visit), data.design @ data.rough[:, visit]
            known = np.nan_to_num(data.y[:, visit] - rough)
            imputed = self.unshifted_at(visit) + shifts[arm[rows]] - rough[rows]
            totals = known @ data.design + imputed @ data.design[rows]
            change = totals @ inverse
            squares = known @ known + (imputed**2).sum(axis=1) - (change * totals).sum(axis=1)
            means = (change + data.rough[:, visit]) @ targets.T
            within = squares.mean() / df * np.diag(targets @ inverse @ targets.T)
            between = means.var(axis=0, ddof=1)
            dfs = [
                barnard_rubin(*pair, len(means), df) for pair in zip(between, within, strict=True)
            ]
            yield VisitMeans(
                label, means.mean(axis=0), within + (1 + 1 / len(means)) * between, dfs
            )


@dataclass(frozen=True, eq=False)
class ConditionalMeans(ContinuousImputations):
    """One completed trial, from the restricted maximum-likelihood fit, and its jackknife."""

    @cached_property
    def parameters(self) -> Parameters:
        return repeated_measures.restricted_maximum_likelihood(
            self.data.design, self.data.residuals
        )

    def unshifted_at(self, visit: int) -> Array:
        return self.data.conditional(self.parameters, visit)[0]

    def _check_no_patient_is_needed(self) -> None:
        for own in self.data.is_modelled.T:
            leverage = (np.linalg.qr(self.data.design[own]).Q ** 2).sum(axis=1)
            if leverage.max() > 1 - 1e-8:
                row = int(np.flatnonzero(own)[leverage.argmax()])
                raise InputError(
                    "The jackknife cannot refit the model without "
                    f"{self.first_stage.trial.table.locate(row)}, who is alone in a covariate's "
                    f"level at some visit. Merge sparse levels, or remove {opt.variance}."
                )

    def _least_squares(self, totals: Array, own: Array, left_out: Array) -> Array:
        """Without each of some patients, from all patients' totals and those patients' own y."""
        design = self.data.design
        inverse = np.linalg.inv(design.T @ design)
        fits, rows = totals @ inverse, design[left_out]
        pull = rows @ inverse
        errors = (own - (fits * rows).sum(axis=-1)) / (1 - (pull * rows).sum(axis=1))
        return fits - errors[:, None] * pull

    @cached_property
    def _refits(self) -> Array:
        """(visits, patients left out, columns): the outcome model's coefficients, unshifted."""
        self._check_no_patient_is_needed()
        data, count = self.data, len(self.data.y)
        refits = np.empty((len(data.visits), *data.design.shape))
        with progress_bar("Jackknife", count, show=count > _LONG_JACKKNIFE) as advance:
            for left_out, fits in repeated_measures.jackknife(
                data.design, data.residuals, self.parameters
            ):
                for visit in range(len(data.visits)):
                    y = np.tile(data.y[:, visit], (len(fits), 1))
                    y[:, data.missing_at(visit)] = data.conditional(fits, visit)[0]
                    own = y[np.arange(len(fits)), left_out]
                    refits[visit, left_out] = self._least_squares(y @ data.design, own, left_out)
                advance(len(fits))
        return refits

    def coefficients(self, visit: int, shifts: Array) -> tuple[Array, Array]:
        """The outcome model's whitened coefficients, and the jackknife's refits of them."""
        data, rows = self.data, self.data.missing_at(visit)
        y, added = data.y[:, visit].copy(), np.zeros(len(data.y))
        added[rows] = shifts[self.first_stage.trial.arm[rows]]
        y[rows] = self.unshifted_at(visit)[0] + added[rows]
        moved = self._least_squares(added @ data.design, added, np.arange(len(y)))
        return np.linalg.lstsq(data.design, y, rcond=None)[0], self._refits[visit] + moved

    def visit_means(self, targets: Array, shifts: Array) -> Iterator[VisitMeans]:
        for visit, label in enumerate(self.data.visits):
            fit, refits = self.coefficients(visit, shifts)
            variances = np.diag(jackknife_covariance(refits @ targets.T))
            yield VisitMeans(label, targets @ fit, variances, [None] * len(targets))


def jackknife_covariance(refits: Array) -> Array:
    return (len(refits) - 1) * np.atleast_2d(np.cov(refits.T, bias=True))
