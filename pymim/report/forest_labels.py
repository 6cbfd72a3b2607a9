"""Beside a forest plot's intervals: how many patients, and what each side means."""

from itertools import permutations

from pymim.errors import InputError
from pymim.outcomes.measures import Measure
from pymim.results.estimand import arm_words
from pymim.results.findings import Findings
from pymim.specification import check_choice
from pymim.support.display import Document


def check_better(result: Findings, better: str | None) -> None:
    if better is None:
        return
    check_choice("better", better, ("lower", "higher"))
    if len(result.problem.trial.outcomes) > 1:
        raise InputError("Several outcomes need not share a better direction. Leave out `better`.")


def better_on(scale: Measure, is_timed: bool, better: str | None) -> str | None:
    """For a time to an event it is said of the hazard, and a lower hazard is a longer survival."""
    if better is None or scale.is_fit or not is_timed:
        return better
    return "higher" if better == "lower" else "lower"


def compared_arms(document: Document, row: Document) -> tuple[str, ...]:
    """Matched whole, since a label may itself hold "vs"."""
    published = document["comparator"] or {}
    labels = [*document["data"]["index"]["arms"], published.get("label"), published.get("anchor")]
    pairs = permutations([label for label in labels if label is not None], 2)
    return next((pair for pair in pairs if " vs ".join(pair) == row["contrast"]), ())


def patients(document: Document, kind: str, row: Document) -> str:
    """Those behind the row; for an indirect comparison, the trial's and then the published."""
    if row.get("subgroup"):  # a part of the target, for which the whole trial was fitted
        return ""
    own, published = document["data"]["index"]["arms"], document["comparator"] or {}
    pair, anchor = compared_arms(document, row), published.get("anchor")
    if not pair:
        return ""
    sizes = [
        arm.get("n")
        for arm in published.get("arms") or ()
        if arm["arm"] in (published["label"], anchor)
    ]
    theirs = f"{sum(sizes):,.0f}" if sizes and all(sizes) else ""
    if kind == "published":
        return theirs
    if kind in ("indirect", "unanchored", "naive"):
        control = own.get(document["settings"]["reference"], 0) if anchor is not None else 0
        return theirs and f"{own[pair[0]] + control:,} + {theirs}"
    return f"{own[pair[0]] + own[pair[1]]:,}"


def side_labels(document: Document, rows: list[Document], better: str | None) -> tuple[str, str]:
    """Left, then right. An arm is named only if it has the same place in every row."""
    pairs, treatment = (
        [compared_arms(document, row) for row in rows],
        document["settings"]["treatment"],
    )

    def named(place: int) -> str | None:
        labels = {pair[place] if pair else None for pair in pairs}
        label = labels.pop() if len(labels) == 1 else None
        return None if label is None else arm_words(treatment, label)

    return worded_sides(named(0), named(1), better)


def worded_sides(first: str | None, second: str | None, better: str | None) -> tuple[str, str]:
    first, second = first or "the arm named first", second or "the arm named second"
    if better is None:
        return f"Lower with {first}", f"Higher with {first}"
    left, right = (first, second) if better == "lower" else (second, first)
    return f"Favours {left}", f"Favours {right}"
