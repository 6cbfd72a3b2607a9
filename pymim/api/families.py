"""The survival families side by side."""

from collections.abc import Sequence
from typing import Any, Unpack, cast

import numpy as np
import pandas as pd

from pymim.api.analysis import analyse_quietly
from pymim.api.keywords import AnalysisOptions
from pymim.api.result import Result
from pymim.api.signatures import the_trial, with_options
from pymim.endpoints.registry import endpoint_with_family
from pymim.endpoints.survival.endpoint import Survival
from pymim.endpoints.survival.families import SURVIVAL_FAMILIES
from pymim.errors import EstimationError, InputError, Notice, announce, opt, refuse_unsupported
from pymim.estimators.registry import ESTIMATORS
from pymim.models.baseline import row_likelihoods
from pymim.models.criteria import leave_one_out
from pymim.options import SETTINGS
from pymim.reading.files import Source
from pymim.report.blocks import (
    Block,
    Heading,
    Paragraph,
    as_text,
    rounded,
    text_table,
)
from pymim.report.cautions import warning_blocks
from pymim.specification import check_choice, family_and_link
from pymim.support.arrays import Array
from pymim.support.display import Document
from pymim.support.randomness import new_seed

_FIGURES = ("contrast", "subgroup", "scale", "estimate", "std_error", "conf_low", "conf_high")


def _criteria(result: Result) -> tuple[dict[str, Any], Array]:
    """Its row of the table, and each patient's leave-one-out log density."""
    first_stage = result.problem.first_stage
    regressions, count = first_stage.regressions, len(first_stage.parameter_names)
    fits = [regression.maximum for regression in regressions]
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
    # A patient has a term for each competing cause.
    return row, left_out.elpd.reshape(len(first_stage.trial.endpoint.modelled), -1).sum(axis=0)


def families_table(
    formula: str, index: Source, treatment: str, families: Sequence[str] | None, **options: Any
) -> tuple[pd.DataFrame, list[Notice]]:
    if options.pop("family", None) is not None:
        raise InputError(f"Name the families to compare in `families`, and remove {opt.family}.")
    several = {
        str(opt[x]): options.get(x) is not None for x in ("network", "study_id", "target_study")
    }
    refuse_unsupported("A table of families", several, "Run each family as an analysis of its own")
    check_choice("method", options.get("method"), ESTIMATORS)
    if not ESTIMATORS[options.get("method") or "mim"].has_posterior:
        raise InputError(f"LOO needs posterior draws. Use {opt.method('mim')} or bayes.")
    if options.get("seed") is None:
        options["seed"] = new_seed()
    if (options.get("M") or options.get("syntheses")) is None:
        options.pop("M", None)
        options["syntheses"] = SETTINGS["syntheses"].default  # so that every family has as many
    listed = families.split(",") if isinstance(families, str) else families or SURVIVAL_FAMILIES
    results, notices = {}, []
    for name in (family_and_link(written.strip())[0] for written in listed):
        if endpoint_with_family(name) is not Survival:
            raise InputError(f"Only survival families can be compared, and {name!r} is not one.")
        own = options if cast(Any, SURVIVAL_FAMILIES[name]).has_knots else options | {"knots": None}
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
        differences = criteria[name][1] - criteria[ranked[0]][1]
        behind = {
            "elpd_difference": differences.sum(),
            "difference_se": differences.std(ddof=1) * len(differences) ** 0.5,
        }
        for effect in results[name].effects:
            figures = {figure: effect.to_dict()[figure] for figure in _FIGURES}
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
    """Run one `Surv()` analysis under each survival family, and list them best first.

    Parameters
    ----------
    {common options}
    families : sequence of str
        The families to try. Default: all.

    Returns
    -------
    pandas.DataFrame
        Each family's AIC, leave-one-out log density (`elpd_loo`, higher is better), effects and
        warning codes. Both criteria judge only the fit within follow-up.

    Examples
    --------
    >>> trial = pymim.example_data()[0].eval("time = exp(x2)")
    >>> tried = ["exponential", "lognormal"]
    >>> pymim.compare_families("Surv(time) ~ trt", trial, "trt", families=tried, seed=1).family[0]
    'lognormal'

    {other options}
    """
    table, notices = families_table(
        formula, the_trial(index, data), treatment, families, target=target, **options
    )
    announce(notices)
    return table


def families_summary(rows: list[Document], notices: list[Notice]) -> str:

    def each(name: str) -> list[str]:
        return ["" if row[name] is None else f"{row[name]:.1f}" for row in rows]

    def effect(row: Document) -> str:
        names = ("estimate", "conf_low", "conf_high")
        return "{} ({} to {})".format(*(rounded(row[name], row["std_error"]) for name in names))

    columns = {
        "Family": [row["family"] for row in rows],
        "AIC": each("aic"),
        "LOO": each("elpd_loo"),
        "Difference (SE)": list(
            map("{} ({})".format, each("elpd_difference"), each("difference_se"))
        ),
        "Effect": [
            ", ".join(filter(None, map(row.get, ("contrast", "subgroup", "scale")))) for row in rows
        ],
        "Estimate (interval)": list(map(effect, rows)),
        "Unreliable rows": [str(row["unreliable_rows"] or "") for row in rows],
        "Warnings": [row["warnings"] for row in rows],
    }
    words = (
        "A lower AIC is better, and a higher LOO (the leave-one-out log predictive density). Both "
        "judge the fit within follow-up, and say nothing of what comes after."
    )
    blocks: list[Block] = [Heading("Survival families"), text_table(columns), Paragraph(words)]
    return as_text([*blocks, *warning_blocks(notices)])
