"""The outcome model before it is fitted: the trial, and a regression for each outcome."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymim.errors import InputError, listing, opt, suggest
from pymim.models.design import check_smooths, learn_encoding, penalized_columns
from pymim.models.prior_scaling import (
    chosen_scaling,
    default_prior_mask,
    scaled_priors,
    treatment_interactions,
    with_qr_priors,
)
from pymim.models.priors import Prior
from pymim.models.regression import Regression, whitening_basis
from pymim.populations.measurement_error import check_trial_errors
from pymim.populations.missing import filled
from pymim.populations.trial import Trial
from pymim.reading.expressions.values import take_rows
from pymim.specification import Specification
from pymim.support.arrays import Array


@dataclass(frozen=True, eq=False)
class FirstStage:
    """It has one regression for each modelled outcome, or for each of those and each arm."""

    spec: Specification  # with the family, scale, reference and event as resolved
    trial: Trial
    regressions: tuple[Regression, ...]
    given: Specification  # before anything was resolved
    is_fitted: bool = False  # before the target was read, so that its regressions cannot change

    @property
    def has_latent_covariates(self) -> bool:
        return bool(self.trial.incomplete or self.spec.measurement_error)

    @property
    def is_plain(self) -> bool:
        """Whether its regressions can be sampled one at a time."""
        return len(self.trial.outcomes) == 1 and not self.has_latent_covariates

    @property
    def prior_scaling(self) -> str:
        """As resolved."""
        return "qr" if self.regressions[0].has_qr_priors else "rstanarm"

    @property
    def parameter_names(self) -> list[str]:
        return [name for regression in self.regressions for name in regression.parameter_names]

    @property
    def reported_priors(self) -> list[Prior]:
        priors = []
        for r in self.regressions:
            renamed = dict.fromkeys(penalized_columns(r.encoding), "normal-exponential")
            renamed |= dict.fromkeys(
                r.default_slopes.tolist() if r.has_qr_priors else [], "normal-qr"
            )
            priors += [
                replace(prior, distribution=renamed.get(at, prior.distribution))
                for at, prior in enumerate((*r.priors, *r.aux_priors))
            ]
        return priors

    def in_arm(self, arm: int) -> list[int]:
        """The positions of the regressions that predict for an arm."""
        return [at for at, regression in enumerate(self.regressions) if arm in regression.arms]

    def with_settings(self, **changes: Any) -> "FirstStage":
        return replace(self, spec=replace(self.spec, **changes))

    def by_regression(self, draws: Array) -> list[Array]:
        """(..., parameters) cut into each regression's own."""
        widths = [len(regression.parameter_names) for regression in self.regressions]
        return np.split(draws, np.cumsum(widths)[:-1], axis=-1)


def regressions_of(trial: Trial, spec: Specification) -> tuple[Regression, ...]:
    everyone = tuple(range(len(trial.arms)))
    arm_sets = [(arm,) for arm in everyone] if spec.arm_models == "separate" else [everyone]
    regressions = tuple(
        _regression(trial, spec, outcome, arms)
        for outcome in range(len(trial.endpoint.modelled))
        for arms in arm_sets
    )
    if chosen_scaling(spec, regressions) == "qr":
        return tuple(map(with_qr_priors, regressions))
    return regressions


def _regression(
    trial: Trial, spec: Specification, outcome: int, arms: tuple[int, ...]
) -> Regression:
    separate = len(arms) < len(trial.arms)
    chosen = trial.fitted_arm == arms[0] if separate else np.ones(len(trial.fitted), bool)
    modelled = trial.endpoint.modelled[outcome]
    rows, y, family = trial.fitted[chosen], modelled.y[chosen], modelled.family
    formula = trial.formula.without(trial.treatment) if separate else trial.formula
    parts = [modelled.name] if trial.endpoint.modelled[1:] else []
    if separate:
        parts.append(trial.arm_name(arms[0]))
    columns = filled(take_rows(trial.columns, rows))

    def locate(row: int) -> str:
        return trial.table.locate(rows[row])

    try:
        family, y = trial.endpoint.regression_family(trial, spec, family, y, rows)
        encoding = learn_encoding(formula, columns)
        design = encoding.matrix(columns, len(rows), locate)
        basis = whitening_basis(design, encoding.names)
    except InputError as error:
        if not separate:
            raise
        raise InputError(f"In arm {trial.arms[arms[0]]!r}: {error}") from error
    offset = encoding.offset(columns, len(rows), locate)
    if family.is_quadratic:
        whitened, centred = design @ basis, y - offset
        residuals = centred - whitened @ (whitened.T @ centred) / len(y)
        if np.abs(residuals).max() <= 1e-9 * np.ptp(y) or np.ptp(y) == 0:
            raise InputError(
                f"The model reproduces {modelled.name!r} exactly, so a covariate "
                f"must be derived from it. Remove that covariate."
            )
    priors = (*scaled_priors(spec, family, encoding, design, y), default_prior_mask(spec, encoding))
    return Regression(
        "|".join(parts), outcome, arms, rows, family, encoding, design, y, offset, basis, *priors
    )


def _check_priors_apply(first_stage: FirstStage) -> None:
    """A prior that touches nothing would be ignored, while the user believes it is in force."""
    spec, regressions = first_stage.spec, first_stage.regressions
    names = list(dict.fromkeys(name for r in regressions for name in r.encoding.names))
    for name, _ in spec.prior_coefficients:
        if name not in names:
            raise InputError(f"The model has no coefficient {name!r}. {suggest(name, names)}")
    applies = {
        "prior_aux": any(r.family.aux_names for r in regressions),
        "prior_intercept": any(r.encoding.formula.intercept for r in regressions),
        "prior_interactions": not spec.prior_interactions
        or any(treatment_interactions(r.encoding, spec.treatment).any() for r in regressions),
    }
    for option, possible in applies.items():
        if getattr(spec, option) and not possible:
            raise InputError(
                f"{opt[option]} applies to nothing in this model, whose parameters "
                f"are {listing(first_stage.parameter_names)}. Remove it."
            )


def resolved_settings(trial: Trial, given: Specification) -> Specification:
    """With the options that depend on the trial."""
    outcomes = trial.outcomes
    return replace(
        given,
        arm_models=trial.endpoint.arm_models(trial, given),
        variance=given.variance_in_force,
        reference=trial.arms[0] if trial.arms[1:] else None,
        event=tuple(x.event or "" for x in outcomes) if any(x.event for x in outcomes) else (),
        at=trial.missing.visits[trial.missing.at] if trial.missing and given.visit else None,
        family=tuple(outcome.family.name for outcome in outcomes),
        link=tuple(outcome.family.link for outcome in outcomes),
        scale=tuple(str(scale) for _, scale in trial.endpoint.scales),
    )


def declare_first_stage(trial: Trial, given: Specification) -> FirstStage:
    spec = resolved_settings(trial, given)
    trial.endpoint.check_options(trial, spec)
    check_smooths(trial.formula, spec)
    check_trial_errors(trial, spec)
    first_stage = FirstStage(spec, trial, regressions_of(trial, spec), given)
    _check_priors_apply(first_stage)
    return first_stage
