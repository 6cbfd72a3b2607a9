"""The table of a plan's results, rounded as a submission prints it."""

import re
from collections.abc import Iterator
from typing import Any

from pymim.estimators.methods import ESTIMATORS
from pymim.outcomes.families import FAMILIES
from pymim.outcomes.measures import MEASURES
from pymim.report.blocks import Block, Grid, Paragraph, grid, rounded
from pymim.report.cautions import cautions
from pymim.report.effect_rows import NOTES, estimated_rows
from pymim.report.facts import model_words, variance_words
from pymim.report.fit_blocks import null_words, shows_cox, ties_of
from pymim.report.forest import interval_text
from pymim.report.forest_labels import compared_arms
from pymim.results.estimand import patients_left_out
from pymim.support.display import Document

_FIGURES = (
    "contrast", "outcome", "subgroup", "scale", "time", "estimate", "std_error",
    "conf_low", "conf_high", "ratio", "ratio_low", "ratio_high", "p_value", "mcse",
)  # fmt: skip
_SIDES = ("active", "control")


def _population(entry: Document) -> str:
    settings = entry["record"]["settings"]
    label = entry["population"] or settings["subset"]
    narrowed = [settings["target_subset"], settings["target_weights"] and "weighted"]
    return "; ".join(filter(None, [label, *narrowed])) or "All patients"


def _is_beside(mean: Document, effect: Document) -> bool:
    """A hazard ratio has survival at the horizon beside it."""
    own = mean["measure"]
    return own is None or MEASURES[own].summary == MEASURES[effect["scale"]].summary


def _arms(kind: str, effect: Document, record: Document) -> Iterator[Document]:
    """The counts and mean on each side of a contrast. A published arm has only a name."""
    counts = {x["arm"]: x for x in record["arms"] if x["outcome"] == effect["outcome"]}
    is_indirect = kind in ("indirect", "unanchored")
    active, control = compared_arms(record, effect)
    for arm in (active, *[control] * (not is_indirect)):
        wanted = (arm, effect["outcome"], effect["subgroup"])
        means = [x for x in record["means"] if (x["arm"], x["outcome"], x["subgroup"]) == wanted]
        mean = next((x["estimate"] for x in means if _is_beside(x, effect)), None)
        yield counts[arm] | {"mean": mean}
    if is_indirect:
        yield {"arm": control}


def _is_share(effect: Document, record: Document) -> bool:
    """Whether the arms' means are risks or shares surviving."""
    if record["baselines"]:
        return bool(MEASURES[effect["scale"]].summary)
    outcomes = list(dict.fromkeys(x["outcome"] for x in record["arms"]))
    family = record["settings"]["family"].split(",")[outcomes.index(effect["outcome"])]
    return FAMILIES[family].is_binary


def result_rows(entry: Document) -> Iterator[Document]:
    """Unrounded, with the words that the table shows."""
    record = entry["record"]
    if record is None:
        return
    for kind, effect in [*estimated_rows(record), *(("overall", x) for x in record["overall"])]:
        row = {"analysis": entry["name"], "population": _population(entry), "kind": kind}
        for side, arm in zip(_SIDES, _arms(kind, effect, record), strict=True):
            row |= {f"{side}_{name}": arm.get(name) for name in ("arm", "n", "events", "mean")}
        is_share, shown = _is_share(effect, record), effect
        words = record["measures"][f"{effect['outcome']}: {effect['scale']}"].removeprefix("log ")
        if is_share and not MEASURES[effect["scale"]].is_ratio:
            shown = {x: 100 * effect[x] for x in ("estimate", "std_error", "conf_low", "conf_high")}
            words += " (% points)"
        means = {
            f"{side}_mean_text": _mean_text(row[f"{side}_mean"], effect, record, is_share)
            for side in _SIDES
        }
        yield (
            row
            | {name: effect[name] for name in _FIGURES}
            | means
            | {
                "conf_level": record["settings"]["conf_level"],
                "measure": words[0].upper() + words[1:],
                "effect_text": interval_text(shown),
                "p_text": _p_text(effect["p_value"]),
            }
        )


def _p_text(p: float | None) -> str:
    return "" if p is None else "<0.001" if p < 0.001 else f"{p:.3f}"


def _mean_text(mean: float | None, effect: Document, record: Document, is_share: bool) -> str:
    if mean is None:
        return ""
    error = max(x["std_error"] for x in record["means"] if x["outcome"] == effect["outcome"])
    return f"{mean:.1%}" if is_share else rounded(mean, 10 * error).replace("-", "−")


def _about_data(record: Document) -> Iterator[str]:
    settings, counts = record["settings"], record["data"]["index"]
    if settings["subset"]:
        yield f"Patients with {settings['subset']}."
    yield from patients_left_out(counts)
    if counts["dropped"]:
        yield f"{counts['dropped']:,} with a missing covariate or treatment are left out."
    if counts["missing_outcome"]:
        yield f"{counts['missing_outcome']:,} missing outcomes are taken as missing at random."
    if counts["imputed"]:
        yield "Missing covariates are imputed."
    if settings["cluster"]:
        yield f"n counts rows, in {counts['clusters']} clusters."
    if settings["by"]:
        yield f"Subgroups are of {settings['by']}; n and events are those of the whole arm."


def _about_effect(record: Document) -> Iterator[str]:
    settings, inputs = record["settings"], record["provenance"]["inputs"]
    if "target_summary" in inputs or "target" in inputs:
        yield "Standardized to an external population."
    elif record["population"]:
        yield "The interval is for the trial's own patients."
    if settings["target_subset"]:
        yield f"It is for those with {settings['target_subset']}; n is of all who were fitted."
    if settings["target_weights"]:
        yield f"The population is weighted by {settings['target_weights']}."
    if settings["event"] and set(settings["event"].split(",")) - {"", "1"}:
        yield f"The event is {settings['event'].strip(',')}."
    if offset := re.search("Means are [^.]*(offset|exposure)[.]", record["estimand"]):
        yield offset[0]
    if settings["null"] is not None:
        tests = ", ".join(_p_text(row["p_value"]) for row in record["robustness"])
        yield f"The table's p is for no effect; against {null_words(record)}, it is {tests}."
    if record["comparator"]:
        yield (
            "Anchored indirect comparison."
            if record["comparator"]["anchor"]
            else "Unanchored comparison."
        )
    if settings["variance"] != "model":
        yield f"Variance: {variance_words(settings['variance'])}."
    if record["baselines"]:
        yield f"Horizon {settings['horizon']:g}; means are survival at it, or restricted to it."
    if shows_cox(record) and (record["weights"] or record["comparator"]):
        yield f"Cox models use {ties_of(record).capitalize()}'s method for ties."
    if settings.get("balance_arms"):
        yield "Each arm is weighted to the target."
    if settings["alternative"]:
        yield f"Averaged with {'; '.join(settings['alternative'])}."
    for row in record["sensitivity"][:1]:
        yield f"The target's {row['measure']} is assumed to be {row['value']:g}."
    if settings["measurement_error"] or settings["target_measurement_error"]:
        yield "Corrected for measurement error."


def footnote(entry: Document) -> str:
    if (record := entry["record"]) is None:
        return f"Failed: {entry['error']}"
    settings = record["settings"]
    estimator = ESTIMATORS[settings["method"]]
    model = f"; {settings['formula']}, with {model_words(record)}" * estimator.has_outcome_model
    sentences = [
        f"{estimator.title[0].upper()}{estimator.title[1:]}{model}.",
        *_about_effect(record),
        *_about_data(record),
    ]
    return " ".join([*sentences, *(f"Caution: {text}" for text in cautions(record["warnings"]))])


def _counts_text(row: Document, side: str) -> str:
    n, events = row[f"{side}_n"], row[f"{side}_events"]
    if n is None:
        return ""
    return str(n) if events is None else f"{n} ({events})"


def _paired(texts: list[str]) -> str:
    return " / ".join(text or "–" for text in texts) if any(texts) else ""


def _verdict(entry: Document) -> str:
    comparison = entry["comparison"]
    return "" if comparison is None else "agrees" if comparison["passed"] else "DIFFERS"


def row_label(row: Document, entry: Document) -> str:
    several = "," in entry["record"]["settings"]["family"]
    parts = [row["outcome"] * several, row["contrast"] + NOTES[row["kind"]], row["subgroup"]]
    return ": ".join(filter(None, parts))


def table_blocks(entries: list[Document]) -> list[Block]:
    own_notes = list(map(footnote, entries))
    notes = list(dict.fromkeys(own_notes))
    levels = {x["record"]["settings"]["conf_level"] for x in entries if x["record"]}
    effect = (
        f"Effect ({100 * min(levels):g}% interval)" if len(levels) == 1 else "Effect (interval)"
    )
    lines: list[dict[str, Any]] = []
    for entry, note in zip(entries, own_notes, strict=True):
        first = {
            "Analysis": f"{entry['name']} [{notes.index(note) + 1}]",
            "R": _verdict(entry),
        }
        rows = list(result_rows(entry))
        lines += [] if rows else [first | {effect: "Failed"}]
        for at, row in enumerate(rows):
            lines.append(
                (first | {"Population": row["population"]} if at == 0 else {})
                | {
                    "Comparison": row_label(row, entry),
                    "n (events)": _paired([_counts_text(row, side) for side in _SIDES]),
                    "Adjusted means": _paired([row[f"{side}_mean_text"] for side in _SIDES]),
                    "Measure": row["measure"],
                    effect: row["effect_text"]
                    + f", {100 * row['conf_level']:g}%" * (len(levels) > 1),
                    "p": row["p_text"],
                }
            )
    headers = (
        "Analysis",
        "Population",
        "Comparison",
        "n (events)",
        "Adjusted means",
        "Measure",
        effect,
        "p",
        "R",
    )
    table: Grid = grid({header: [line.get(header, "") for line in lines] for header in headers})
    key = (
        "Counts and means are in the order of the comparison. Effects are marginal, and p is "
        "two-sided, without adjustment for multiplicity."
    )
    return [
        table,
        Paragraph(key),
        *(Paragraph(f"[{at}] {note}") for at, note in enumerate(notes, 1)),
    ]
