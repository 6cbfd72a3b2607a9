"""Posterior draws that the user made elsewhere, matched to the model's parameters by name."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymim.errors import InputError, Notice, listing, opt
from pymim.models.design import refuse_with_smooths
from pymim.models.first_stage import FirstStage, regressions_of
from pymim.models.sampling.posterior import Posterior, from_chains
from pymim.populations.measurement_error import error_option
from pymim.reading.files import open_table
from pymim.reading.table import Table

_BOOKKEEPING = re.compile(r"\.?(chain|iteration|draw)|.*__|mean_PPD|log-posterior")
_CHAIN_COLUMNS = (".chain", "chain")


def _key(name: str) -> frozenset[str]:
    """The same for a:b and b:a, and for Bambi's and PyMC's spellings of R's names."""
    name = "(Intercept)" if name.lower() == "intercept" else name
    return frozenset(
        re.sub(r"\[(?:T\.)?(.*)\]$", r"\1", part).replace("`", "") for part in name.split(":")
    )


def _arviz_frame(data: Any, wanted: set[frozenset[str]]) -> pd.DataFrame:
    """Scalars by their names, and vectors by their coordinates. Other vectors are predictions."""
    columns = {}
    for name, variable in data.posterior.data_vars.items():
        variable = variable.transpose("chain", "draw", ...)
        values = variable.values.reshape(variable.shape[0] * variable.shape[1], -1)
        columns["chain"] = np.repeat(np.arange(variable.shape[0]), variable.shape[1])
        if variable.ndim == 2:
            columns[str(name)] = values[:, 0]
        elif variable.ndim == 3:
            labels = list(map(str, variable[variable.dims[2]].values))
            for names in (labels, [f"{name}{label}" for label in labels]):
                if wanted & set(map(_key, names)):
                    columns |= dict(zip(names, values.T, strict=True))
                    break
    return pd.DataFrame(columns)


def _opened(source: Any, first_stage: FirstStage) -> tuple[Table, dict[frozenset[str], str]]:
    """The draws, and their columns that hold parameters."""
    names = first_stage.parameter_names
    if hasattr(source, "posterior") and not isinstance(source, pd.DataFrame):
        source = _arviz_frame(source, set(map(_key, names)))
    table = open_table(source, "the draws", first_stage.spec, names)
    return table, {_key(name): name for name in table.names if not _BOOKKEEPING.fullmatch(name)}


def settings_of_draws(source: Any, first_stage: FirstStage) -> dict[str, Any]:
    """Where the model's form was left to its default, the draws' columns show which form they are
    from. Gives the settings to change, if any."""
    spec, trial = first_stage.spec, first_stage.trial
    for changes in trial.endpoint.model_variants(first_stage):
        regressions = regressions_of(trial, replace(spec, **changes))
        names = {_key(name) for each in regressions for name in each.parameter_names}
        if names == _opened(source, first_stage)[1].keys():
            return {name: value for name, value in changes.items() if value != getattr(spec, name)}
    return {}


def read_draws(source: Any, first_stage: FirstStage) -> Posterior:
    """All draws are kept, so their number is M."""
    refuse_with_smooths(first_stage.trial.formula, "given draws", "Let pymim sample")
    if option := error_option(first_stage.spec):
        raise InputError(f"{option} does not support {opt.draws}. Remove one of them.")
    if not first_stage.is_plain:
        raise InputError("Draws can be given only for one outcome with complete covariates.")
    names = first_stage.parameter_names
    table, given = _opened(source, first_stage)
    absent = [name for name in names if _key(name) not in given]
    extra = [name for key, name in given.items() if key not in set(map(_key, names))]
    if absent or extra:
        raise InputError(
            f"The draws do not fit the formula: they lack [{listing(absent)}] and have "
            f"[{listing(extra)}] besides. Use the formula that made them, with relevel() for any "
            f"other baseline level, and name each column as R names its coefficient."
        )
    draws = np.array([table.numbers(given[_key(name)]) for name in names]).T
    blocks = zip(first_stage.regressions, first_stage.by_regression(draws), strict=True)
    positive = all((r.split(own)[1] > 0).all() for r, own in blocks if r.family.aux_is_positive)
    if np.isnan(draws).any() or not positive or len(draws) < 2:
        raise InputError(
            "The draws must be two or more complete rows, with any dispersion above zero."
        )
    chain_column = next((name for name in _CHAIN_COLUMNS if name in table.names), None)
    chain = table.numbers(chain_column) if chain_column else np.zeros(len(draws))
    sizes = np.unique(chain, return_counts=True)[1]
    chains = len(sizes) if np.ptp(sizes) == 0 else 1
    ordered = draws[np.argsort(chain, kind="stable")].reshape(chains, -1, len(names))
    posterior = from_chains("given", ordered, len(draws))
    return replace(
        posterior, notices=(*_misfit(first_stage, draws.mean(axis=0)), *posterior.notices)
    )


def _misfit(first_stage: FirstStage, means: np.ndarray) -> list[Notice]:
    for regression, own in zip(
        first_stage.regressions, first_stage.by_regression(means), strict=True
    ):
        mode = regression.mode
        difference = np.linalg.solve(regression.basis, regression.split(own)[0]) - mode.whitened
        if difference @ mode.information @ difference > 9 + len(difference):
            message = (
                "The draws lie far from what these data say. Unless your priors explain that, "
                "check that they come from this model, link and event, with no covariate "
                "centred or scaled."
            )
            return [Notice("draws-misfit", message)]
    return []
