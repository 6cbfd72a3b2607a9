"""Tables that an economic model takes: the target's rows, and draws of the indirect effects."""

import numpy as np
import pandas as pd

from pymim.errors import InputError, opt
from pymim.estimands.arms import ArmDraws
from pymim.estimators.base import Estimation
from pymim.estimators.network import NetworkEstimation
from pymim.populations.target import Target
from pymim.reading.table import as_series
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, generator


def population_frame(target: Target) -> pd.DataFrame:
    frame = pd.DataFrame({name: as_series(x) for name, x in target.columns.items()})
    if frame.empty:
        raise InputError("The model has no covariates, so there is no population to write.")
    return frame if target.weights is None else frame.assign(**{".weight": target.weights})


def _against_comparator(result: Estimation) -> Array:
    """Our own draws with the publication's error added, or else normal draws."""
    own, indirect, spec = result.effects, result.headline, result.problem.spec
    centre, spread = np.array([x.estimate for x in indirect.effects]), indirect.covariance
    assert spread is not None
    ours = np.zeros((spec.syntheses, 1))
    if isinstance(result.arms, ArmDraws) and own.covariance is not None:
        ours = result.arms.effect_draws - [x.estimate for x in own.effects]
        spread = spread - own.covariance
    rng = generator(spec.seed, Stream.COMPARATOR, 1)
    return ours + rng.multivariate_normal(centre, spread, len(ours), "ignore")


def indirect_draws_frame(result: Estimation) -> pd.DataFrame:
    """A column for each effect. With several studies, that is every pair's."""
    if isinstance(result, NetworkEstimation):
        effects, draws = result.league, result.league_draws
    elif result.indirect:
        effects, draws = result.indirect.effects, _against_comparator(result)
    else:
        raise InputError(f"Draws of an indirect effect need a comparator, or {opt.network}.")
    has_cuts = len({x.outcome for x in effects}) > 1
    names = [f"{x.contrast}, {x.scale}" + (f", {x.outcome}" if has_cuts else "") for x in effects]
    return pd.DataFrame(draws, pd.RangeIndex(1, len(draws) + 1, name="draw"), names).reset_index()
