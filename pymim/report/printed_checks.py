"""Checks the text of the tables, digit by digit, against the figures that R worked out."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

from pymim.bridge.checks import Check, identical, staged
from pymim.bridge.ledger import NUMBER, spread_of
from pymim.report.blocks import TextTable
from pymim.report.decisions import decision_blocks
from pymim.report.effects import arm_text, effect_blocks
from pymim.report.missing_outcomes import patient_blocks
from pymim.report.plan_rows import PlanRow, plan_rows
from pymim.report.record import Record
from pymim.report.subgroups import subgroup_blocks
from pymim.report.summary import sensitivity_blocks, target_blocks
from pymim.support.display import Document

_PRINTED = re.compile(rf"(<?)({NUMBER.pattern})(%?)")
# The figures in a cell, by its column's header.
_COLUMNS = {
    "Estimate|Median survival|Adjusted mean|Cumulative incidence at .*": ("estimate",),
    "SE": ("std_error",),
    r"(Simultaneous )?[\d.]+% interval": ("conf_low", "conf_high"),
    r"(Cox hazard r|R)atio \((simultaneous )?interval\)": ("ratio", "ratio_low", "ratio_high"),
    "p( against .*|, by .*)?|One-sided p": ("p_value",),
    "Interaction p": ("interaction_p_value",),
    "Log-rank chi-squared": ("statistic",),
    "Margin": ("margin",),
    "(Upper|Lower) bound": ("bound",),
    "In the population": ("population",),
    "Observed": ("observed",),
    "Imputed": ("imputed",),
    "Left out of the fit": ("left_out",),
    "Dropped out": ("dropped_out",),
    "Plug-in": ("plug_in",),
    "MC error": ("mcse",),
    "Predicted from our trial": ("estimate", "std_error"),
    "Published": ("published", "published_std_error"),
    "Simulated": ("built",),
    "Trial": ("trial",),
    "Trial, weighted": ("weighted",),
    "Target": ("target",),
    "Standardized difference": ("before",),
    "After weighting": ("after",),
    "Bias that explains it": ("bias_to_null",),
    "Bias that overturns it": ("bias_to_overturn",),
    "E-value": ("e_value",),
    "Of the interval": ("e_value_interval",),
    "The estimate moves by": ("shift",),
    "In SEs": ("shift_in_std_errors",),
}
# What follows the contrast in the rows of each section, other than the trial's own effects.
_SECTIONS = {
    ", indirect": "indirect", ", unanchored": "indirect", ", published": "comparator",
    ", naive (unadjusted)": "naive", ", overall": "overall", ", in the population": "population",
    ", unadjusted in trial": "unadjusted",
}  # fmt: skip
_OTHER_SECTIONS = (
    "means", "rates", "medians", "common_arm", "robustness", "summary_fit", "assumptions", "models",
    "sensitivity",
)  # fmt: skip
# The sections whose tables are known by the start of a column's header.
_BY_HEADER = {
    "Shift in ": "shifts", "Stratified": "stratified", "p, by ": "adjusted",
    "Margin": "non_inferiority", "Subgroup": "subgroups", "Visit": "visits",
}  # fmt: skip
_LABELS = ("contrast", "arm", "subgroup", "covariate", "name", "visit", "column")


def overlaid(ours: Any, theirs: Any) -> Any:
    """R's figures, and Python's where R has none."""
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return ours | {key: overlaid(ours.get(key), item) for key, item in theirs.items()}
    if isinstance(ours, list) and isinstance(theirs, list) and len(ours) == len(theirs):
        return list(map(overlaid, ours, theirs))
    return ours if theirs is None else theirs


@dataclass(frozen=True)
class _Cell:
    header: str
    text: str
    figures: Sequence[float | None]
    floor: float = 0.0  # the size to go by, for a figure near zero

    def shows_its_figures(self, tolerance: float) -> bool:
        printed = _PRINTED.findall(re.sub(r"(?<=\d),(?=\d{3})", "", self.text.replace("−", "-")))
        known = [figure for figure in self.figures if figure is not None]
        if len(printed) != len(known):
            return False
        for (is_bound, digits, is_percent), figure in zip(printed, known, strict=True):
            value = figure * (100 if is_percent else 1)
            rounding = 0.5 * 10.0 ** int(Decimal(digits).as_tuple().exponent)
            excess = value - float(digits) if is_bound else abs(value - float(digits))
            if excess > rounding + tolerance * max(abs(value), self.floor):
                return False
        return True


def _misprints(row: str, cells: Iterable[_Cell], tolerance: float) -> list[Check]:
    found = []
    for cell in (x for x in cells if x.text and not x.shows_its_figures(tolerance)):
        expected = ", ".join(f"{figure:.6g}" for figure in cell.figures if figure is not None)
        where = f"the row {row!r}, column {cell.header!r}"
        found.append(replace(identical("", cell.text, expected), where=where))
    return found


def _has(header: Sequence[str], key: str) -> bool:
    return any(x.startswith(key) if key.endswith(" ") else x == key for x in header)


def _candidates(labels: dict[str, str], header: Sequence[str], figures: Document) -> list[Document]:
    """The rows of the JSON that a printed row with these labels may be."""
    weights = figures.get("weights") or {}
    if contrast := labels.get("Contrast"):
        section = next((x for note, x in _SECTIONS.items() if contrast.endswith(note)), "effects")
        rows = figures[section]
        if section == "comparator":
            rows = rows.get("by_outcome") or [rows]
        rows = [row for row in rows if row.get("scale", labels["Scale"]) == labels["Scale"]]
    elif section := next((x for key, x in _BY_HEADER.items() if _has(header, key)), ""):
        shown = {
            x.removeprefix("Shift in "): cell
            for x, cell in labels.items()
            if _has([x], "Shift in ")
        }
        rows = [
            x
            for x in figures[section]
            if all(f"{x['shifts'][arm]:g}" == shown[arm] for arm in shown)
        ]
    elif cause := labels.get("Competing cause"):
        end = figures["curves"][-1]["time"]
        rows = [x for x in figures["curves"] if (x["cause"], x["time"]) == (cause, end)]
    elif "Patients" in labels:
        rows = figures["data"]["index"]["by_arm"]
    else:
        rows = [row for section in _OTHER_SECTIONS for row in figures[section]]
        rows += [*weights.get("balance", ()), *weights.get("balance_by_arm", ())]
        if "After weighting" in header:
            return [x for x in weights["differences"] if x["name"] == labels["Term"]]
    if outcome := labels.get("Outcome"):
        rows = [row for row in rows if row.get("outcome") == outcome]
    text = " ".join([*labels, *labels.values()])
    if "Effect" not in labels and "If the population had" in labels:  # there is only one
        return rows
    return [row for row in rows if all((row.get(name) or "") in text for name in _LABELS)]


def _table_misprints(table: TextTable, figures: Document, tolerance: float) -> Iterator[Check]:
    columns = {
        header: names
        for header in table.header
        for pattern, names in _COLUMNS.items()
        if re.fullmatch(pattern, header)
    }
    for cells in table.rows if columns else ():
        printed = dict(zip(table.header, cells, strict=True))
        labels = {header: cell for header, cell in printed.items() if header not in columns}
        name = ", ".join(filter(None, labels.values()))
        found = []
        for row in _candidates(labels, table.header, figures):
            own = (
                _Cell(header, printed[header], list(map(row.get, names)), spread_of(row, names[0]))
                for header, names in columns.items()
            )
            found.append(_misprints(name, own, tolerance))
        unknown = replace(identical("", "this row", "none"), where=f"the row {name!r}")
        yield from min(found, key=len, default=[unknown])


def _share_misprints(record: Record, figures: Document, tolerance: float) -> Iterator[Check]:
    """Of the table of an ordinal outcome's distribution, which has a column for each arm."""
    rows = figures.get("distribution", ())
    for table in record.sections.arm_tables(record, False)[:1] if rows else ():
        assert isinstance(table, TextTable)
        for row in rows:
            labels = tuple(filter(None, (row["subgroup"], row["level"])))
            cells = next(x for x in table.rows if tuple(x[: len(labels)]) == labels)
            header = arm_text(row["arm"], record.settings)
            shown = [100 * row[name] for name in ("estimate", "conf_low", "conf_high")]
            cell = _Cell(header, cells[list(table.header).index(header)], shown, 100)
            yield from _misprints(", ".join(labels), [cell], tolerance)


_EFFECT_KEYS = ("contrast", "scale", "outcome", "subgroup")


def _as_in_plan(each: PlanRow, effect: Document) -> list[float]:
    ratios = [effect[name] for name in ("ratio", "ratio_low", "ratio_high")]
    factor = 100 if "% points" in each.measure else 1
    return (
        ratios
        if all(ratios)
        else [factor * effect[x] for x in ("estimate", "conf_low", "conf_high")]
    )


def _subgroup_misprints(each: PlanRow, row: Document, tolerance: float) -> list[Check]:
    arms = [side.arm for side in each.sides]
    expected = {
        "n (events)": [own[arm] for arm in arms for own in (row["n"], row["events"]) if own],
        "Effect": _as_in_plan(each, row),
        "p": [row["p_value"]],
        "Interaction p": [row["interaction_p_value"]],
    }
    cells = (_Cell(header, each.cells[header], own) for header, own in expected.items())
    return _misprints(each.label, cells, tolerance)


def _plan_misprints(record: Record, figures: Document, tolerance: float) -> Iterator[Check]:
    sections = {"direct": "effects", "in the target": "effects", "overall": "overall"}
    for each in plan_rows(record):
        if each.subgroup:
            yield from _subgroup_misprints(
                each, figures["subgroups"][record.subgroups.index(each.subgroup)], tolerance
            )
            continue
        row, is_published = each.row, each.row.kind not in sections
        wanted = (row.contrast, row.scale, row.outcome, row.subgroup)
        effect = next(
            x
            for x in figures[sections.get(row.kind, "indirect")]
            if tuple(x[key] for key in _EFFECT_KEYS) == wanted
        )
        arms = [x for x in figures["arms"] if x["outcome"] == row.outcome]
        sides = [next(x for x in arms if row.contrast.startswith(f"{x['arm']} vs "))]
        if not is_published or record.network:
            sides += [x for x in arms if row.contrast == f"{sides[0]['arm']} vs {x['arm']}"]
        means = [
            mean["estimate"]
            for side in sides
            for mean in figures["means"]
            if (mean["arm"], mean["outcome"], mean["subgroup"]) == (side["arm"], *wanted[2:])
            and mean["measure"] == row.scale.summary
        ]
        adjusted, test = (
            next(
                (x for x in figures[name] if [x[key] for key in _EFFECT_KEYS] == list(wanted)), None
            )
            for name in ("adjusted", "non_inferiority")
        )
        expected = {
            "n (events)": [side[name] for side in sides for name in ("n", "events")],
            "Adjusted means": means,
            "Effect": _as_in_plan(each, effect),
            "p": [effect["p_value"]],
            "Adjusted p": [adjusted["p_value"]] if adjusted else [],
            "Simultaneous interval": _as_in_plan(each, adjusted)[1:] if adjusted else [],
            "Non-inferiority": [test["p_value"]] if test else [],
        }
        cells = [_Cell(header, each.cells.get(header, ""), own) for header, own in expected.items()]
        # The plan's CSV file also has the figures in full.
        cells += [
            _Cell(name, f"{value:.12e}", [effect[name]], effect["std_error"])
            for name, value in each.to_dict().items()
            if isinstance(value, float) and name in effect
        ]
        yield from _misprints(each.label, cells, tolerance)


def printed_checks(record: Record, figures: Document, tolerance: float) -> list[Check]:
    """`figures` is the record's JSON, with R's numbers in it."""
    parts = (
        effect_blocks, decision_blocks, subgroup_blocks, patient_blocks, sensitivity_blocks,
        target_blocks,
    )  # fmt: skip
    tables = [block for part in parts for block in part(record) if isinstance(block, TextTable)]
    misprints = {
        "the summary's tables, as printed": itertools.chain(
            *(_table_misprints(table, figures, tolerance) for table in tables),
            _share_misprints(record, figures, tolerance),
        ),
        "a plan's table, as printed": _plan_misprints(record, figures, tolerance),
    }
    reason = "Each number must be R's, rounded to the digits that are printed."
    checks = [
        replace(next(found, identical("", "", "")), name=name, reason=reason)
        for name, found in misprints.items()
    ]
    return staged("Report", checks)
