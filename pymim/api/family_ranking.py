"""The survival families side by side."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from pymim.api.keywords import AnalysisOptions
from pymim.api.signatures import the_trial, with_options
from pymim.api.whole_analysis import analyse_quietly, announce
from pymim.errors import EstimationError, InputError, Notice
from pymim.estimators.methods import ESTIMATORS
from pymim.model.joint_newton import row_likelihoods
from pymim.model.newton import likelihood_maximum
from pymim.models.criteria import leave_one_out
from pymim.options import SETTINGS
from pymim.outcomes.families import FAMILIES, survival_names
from pymim.outcomes.spellings import family_and_link
from pymim.reading.files import Source
from pymim.results.findings import Findings
from pymim.support.arrays import Array
from pymim.support.randomness import new_seed

_FIGURES = ("contrast", "subgroup", "scale", "estimate", "std_error", "conf_low", "conf_high")


def _criteria(result: Findings) -> tuple[dict[str, Any], Array]:
    """Its row of the table, and each patient's leave-one-out log density."""
    first_stage = result.problem.first_stage
    regressions, count = first_stage.regressions, len(first_stage.parameter_names)
    fits = list(map(likelihood_maximum, regressions))
    top = sum(row_likelihoods(r, fit.point).sum() for r, fit in zip(regressions, fits, strict=True))
    top = top if all(fit.converged for fit in fits) else np.nan
    draws = first_stage.by_regression(np.concatenate(result.posterior.chains))
    left_out = leave_one_out(regressions, draws)
    row = {
        "parameters": count,
        "log_likelihood": top,
        "aic": 2 * (count - top),
        "elpd_loo": left_out.elpd.sum(),
        "unreliable_rows": left_out.unreliable_rows,
        "warnings": ", ".join(dict.fromkeys(notice.code for notice in result.warnings)),
    }
    return row, left_out.elpd


def families_table(
    formula: str, index: Source, treatment: str, families: Sequence[str] | None, **options: Any
) -> tuple[pd.DataFrame, list[Notice]]:
    if options.pop("family", None) is not None:
        raise InputError("Name the families to compare in `families`, and remove --family.")
    if not ESTIMATORS[options.get("method") or "mim"].has_posterior:
        raise InputError("LOO needs posterior draws. Use --method mim or bayes.")
    if options.get("seed") is None:
        options["seed"] = new_seed()
    if (options.get("M") or options.get("syntheses")) is None:
        options.pop("M", None)
        options["syntheses"] = SETTINGS["syntheses"].default  # so that every family has as many
    listed = families.split(",") if isinstance(families, str) else families or survival_names()
    results, notices = {}, []
    for name in (family_and_link(written.strip())[0] for written in listed):
        if not FAMILIES[name].is_censored:
            raise InputError(f"Only survival families can be compared, and {name!r} is not one.")
        own = options if FAMILIES[name].has_knots else options | {"knots": None}
        try:
            results[name] = analyse_quietly(formula, index, treatment, family=name, **own)
        except EstimationError as error:
            notices.append(Notice("family-failed", f"The {name} family is left out: {error}"))
    if not results:
        raise EstimationError(notices[0].message)
    criteria = {name: _criteria(result) for name, result in results.items()}
    ranked = sorted(criteria, key=lambda name: -criteria[name][0]["elpd_loo"])
    rows = []
    for name in ranked:
        gaps = criteria[name][1] - criteria[ranked[0]][1]
        behind = {
            "elpd_difference": gaps.sum(),
            "difference_se": gaps.std(ddof=1) * len(gaps) ** 0.5,
        }
        for effect in results[name].effects:
            figures = {figure: getattr(effect, figure) for figure in _FIGURES}
            rows.append({"family": name} | criteria[name][0] | behind | figures)
    shared = set.intersection(*(set(result.warnings) for result in results.values()))
    return pd.DataFrame(rows), notices + [x for x in results[ranked[0]].warnings if x in shared]


@with_options(AnalysisOptions)
def compare_families(
    formula: str,
    index: Source = None,
    treatment: str = "",
    target: Source | None = None,
    *,
    families: Sequence[str] | None = None,
    data: Source = None,
    **options: Unpack[AnalysisOptions],
) -> pd.DataFrame:
    """One `Surv()` analysis under each survival family, or each of `families`, best first.

    A row has the family's AIC, its leave-one-out log density (`elpd_loo`, higher is better) with
    its gap to the best, an effect, and the codes of its warnings. Both criteria judge the fit
    within follow-up, and say nothing of what comes after.
    """
    table, notices = families_table(
        formula, the_trial(index, data), treatment, families, target=target, **options
    )
    announce(notices)
    return table
