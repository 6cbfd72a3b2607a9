"""Before stage one, if outcomes are missing: complete the trial M times.

Each completed trial comes from one posterior draw of an imputation model, and gives one posterior
draw of the outcome model. The spread of those M draws is Rubin's total variance, so the paper's
stages follow unchanged.
"""

from dataclasses import replace

import numpy as np

from pymim import limits
from pymim.errors import InputError, Notice, opt, refuse_unsupported
from pymim.imputation.base import POSTERIOR_STREAM, Imputations
from pymim.models.first_stage import FirstStage
from pymim.models.sampling.density import parameters_at
from pymim.models.sampling.posterior import (
    FEWEST_SAMPLED,
    Posterior,
    from_chains,
    separation_notices,
)
from pymim.options import main_shift
from pymim.populations.arms import find_level
from pymim.populations.measurement_error import error_option
from pymim.support.arrays import Array

_POOR_ACCEPTANCE = 0.05


def impute(first_stage: FirstStage) -> Imputations:
    """The endpoint's imputations. They are drawn when they are first read."""
    return first_stage.trial.endpoint.imputations(first_stage)


def shifts_by_arm(first_stage: FirstStage) -> dict[int, tuple[float, ...]]:
    """The values of the option `shift`, by the position of their arm."""
    arms, given = first_stage.trial.arms, first_stage.spec.shift
    found = {arms.index(find_level(x, arms, "the arms", "shift")): values for x, values in given}
    if len(found) < len(given):
        raise InputError(f"{opt.shift} names one arm twice. Give its values together.")
    return found


def main_shifts(first_stage: FirstStage) -> Array:
    """What is added in each arm for the main result."""
    shifts = np.zeros(len(first_stage.trial.arms))
    for arm, values in shifts_by_arm(first_stage).items():
        shifts[arm] = main_shift(values)
    return shifts


def check_imputable(first_stage: FirstStage) -> None:
    spec = first_stage.spec
    conflicts = {
        opt.missing("impute"): spec.missing == "impute",
        opt.cluster: spec.cluster,
        opt.alternative: spec.alternative,
        opt.sampler(spec.sampler): spec.sampler not in ("auto", "laplace-mh"),
        opt.engine("r"): spec.engine == "r",
        str(error_option(spec)): error_option(spec),
        "s()": first_stage.trial.formula.smooths,
    }
    refuse_unsupported("Imputing outcomes", conflicts)
    sizes = [len(values) for values in shifts_by_arm(first_stage).values() if values[1:]]
    if len(sizes) > 2 or np.prod(sizes) > limits.SHIFTS:
        raise InputError(
            f"{opt.shift} may have several values in one arm or two, and up to {limits.SHIFTS:,} "
            "combinations. Give fewer."
        )
    impute(first_stage)  # which refuses what the endpoint does not support


def outcome_model_draws(
    imputations: Imputations, shifts: Array, steps: int | None = None
) -> tuple[Array, dict[str, float]]:
    """One draw of the parameters from each completed trial, and the sampler's figures."""
    blocks, rates, lengths = [], [], []
    for number, completed in enumerate(imputations.completed(shifts)):
        rng = imputations.generator(POSTERIOR_STREAM, number)
        points, rate, length = completed.posterior_draws(rng, steps)
        blocks.append(parameters_at(completed.known, points))
        rates.append(rate)
        lengths.append(length)
    return np.hstack(blocks), {"acceptance": min(rates), "thinning": max(lengths)}


def posterior_after(imputations: Imputations) -> Posterior:
    first_stage = imputations.first_stage
    draws, details = outcome_model_draws(imputations, main_shifts(first_stage))
    posterior = Posterior("laplace-mh", draws[None], np.arange(len(draws)), None)
    if len(draws) >= FEWEST_SAMPLED:
        posterior = from_chains(posterior.sampler, posterior.chains, len(draws))
    notices = [x for regression in first_stage.regressions for x in separation_notices(regression)]
    if details["acceptance"] < _POOR_ACCEPTANCE:
        message = (
            f"The sampler of the completed trials accepted only {details['acceptance']:.0%} of its "
            "proposals, so the interval may be wrong. Simplify the model, or merge sparse levels."
        )
        notices.append(Notice("poor-sampler", message))
    notices += [x for x in imputations.notices if x.code != "separation" or not notices]
    return replace(posterior, details=details, notices=(*notices, *posterior.notices))
