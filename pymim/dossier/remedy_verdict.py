"""Judges a remedy by the bias that it removes, and by its coverage."""

from functools import partial

import pandas as pd

from pymim.dossier.evidence import SEED, Context, Evidence, holds
from pymim.report.blocks import grid
from pymim.studies.performance import measure
from pymim.studies.remedies import Remedy, remedy_replicate
from pymim.studies.replicating import replicate_table
from pymim.studies.study_summary import with_error

_REMOVED, _COVERAGE, _VISIBLE = 0.8, 0.9, 5


def remedy_table(remedy: Remedy, replicates: int, context: Context) -> pd.DataFrame:
    run = partial(remedy_replicate, remedy)
    return replicate_table(run, [remedy.name], range(1, replicates + 1), context.jobs, SEED)


def judge_remedy(table: pd.DataFrame) -> Evidence:
    measures = {str(name): measure(rows) for name, rows in table.groupby("analysis", sort=False)}
    plain, mended = measures["plain"], measures["mended"]
    removed = 1 - abs(mended["bias"] / plain["bias"])
    claims = {
        f"the plain bias, {plain['bias']:.3f}, is over {_VISIBLE} Monte Carlo errors": abs(
            plain["bias"]
        )
        > _VISIBLE * plain["bias_mcse"],
        f"the share removed, {removed:.0%}, is at least {_REMOVED:.0%}": removed >= _REMOVED,
        f"the coverage, {mended['coverage']:.1%}, is at least {_COVERAGE:.0%}": mended["coverage"]
        >= _COVERAGE,
        "no replicate fails": mended["failures"] == 0,
    }
    columns = {"Analysis": list(measures)} | {
        title: [with_error(own, name) for own in measures.values()]
        for title, name in {
            "Bias": "bias",
            "Model/emp. SE": "se_ratio",
            "Coverage": "coverage",
        }.items()
    }
    checks = [holds(claim, bool(is_true), True) for claim, is_true in claims.items()]
    return Evidence(checks, blocks=[grid(columns)], data=measures)
