"""The parts of a report about the target: how it was read and built, and how far the trial is from
it."""

from pymim.report.blocks import Block, Heading, grid, number
from pymim.report.fit_blocks import plain_grid
from pymim.support.display import Document


def as_read_blocks(document: Document) -> list[Block]:
    headers = {
        "row": "Published row",
        "arm": "Arm",
        "cell": "Cell",
        "read_as": "Read as",
        "column": "Trial's column",
    }
    return [plain_grid(document["as_read"], headers)] if document["as_read"] else []


def balance_blocks(document: Document) -> list[Block]:
    if not (weights := document["weights"]):
        return []
    headers = {"name": "Term", "trial": "Trial", "weighted": "Trial, weighted", "target": "Target"}
    by_arm = weights.get("balance_by_arm")  # which an older record lacks
    if not by_arm or len(weights["arms"]) == 1:
        return [plain_grid(weights["balance"], headers)]
    rows = [
        row
        for pooled in weights["balance"]
        for row in [*by_arm, pooled | {"arm": "All arms"}]
        if row["name"] == pooled["name"]
    ]
    return [plain_grid(rows, {"name": "Term", "arm": "Arm"} | headers)]


def assumption_blocks(document: Document) -> list[Block]:
    rows = document["assumptions"]
    if not rows:
        return []
    is_one = len(document["effects"]) == 1
    columns = {
        "If the population had": [row["assumption"] for row in rows],
        "Effect": [
            ""
            if is_one
            else ", ".join(filter(None, map(row.get, ("contrast", "subgroup", "scale"))))
            for row in rows
        ],
        "The estimate moves by": [number(row["shift"], 2) for row in rows],
        "In SEs": [f"{row['shift_in_std_errors']:.2f}" for row in rows],
    }
    return [grid(columns)]


def summary_fit_blocks(document: Document) -> list[Block]:
    headers = {
        "covariate": "Covariate",
        "statistic": "Statistic",
        "published": "Published",
        "built": "In the population built",
    }
    return [plain_grid(document["summary_fit"], headers)] if document["summary_fit"] else []


def overlap_blocks(document: Document) -> list[Block]:
    if not document["overlap"]:
        return []
    headers = {
        "covariate": "Covariate",
        "trial_mean": "Trial mean",
        "target_mean": "Target mean",
        "standardized_difference": "Difference in trial SDs",
        "share_outside": "Share outside the trial's range",
    }
    return [
        Heading("Overlap"),
        plain_grid(list(document["overlap"]["covariates"]), headers),
        *balance_blocks(document),
        *as_read_blocks(document),
        *summary_fit_blocks(document),
        *assumption_blocks(document),
    ]
