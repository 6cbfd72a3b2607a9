"""Checks the text of the tables, digit by digit, against the figures that R worked out."""

import functools
import itertools
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

from pymim.bridge.checks import Check, identical, staged
from pymim.bridge.ledger import NUMBER, spread_of
from pymim.report.blocks import TextTable
from pymim.report.decisions import decision_blocks
from pymim.report.effects import NOTES, Row, effect_blocks
from pymim.report.missing_outcomes import patient_blocks
from pymim.report.plan.rows import analysis_rows
from pymim.report.plan.tidy import plan_rows
from pymim.report.record import Record
from pymim.report.subgroups import subgroup_blocks
from pymim.report.summary import sensitivity_blocks, target_blocks
from pymim.report.table_rows import Cell, TableRow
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
    "Analysis set": ("population",),
    "Observed": ("observed",),
    "Imputed": ("imputed",),
    "Not in the model": ("left_out",),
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
_SECTIONS = {note: kind for kind, note in NOTES.items() if kind not in ("direct", "in the target")}
_SECTIONS |= {NOTES["unanchored"]: "indirect", NOTES["published"]: "comparator"}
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
        names = figures["labels"]["outcomes"]
        rows = [row for row in rows if names.get(row.get("outcome"), row.get("outcome")) == outcome]
    text = " ".join([*labels, *labels.values()])
    text += "".join(f" {x}" for x, label in figures["labels"]["columns"].items() if label in text)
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
            header = record.arm_label(row["arm"])
            shown = [100 * row[name] for name in ("estimate", "conf_low", "conf_high")]
            cell = _Cell(header, cells[list(table.header).index(header)], shown, 100)
            yield from _misprints(", ".join(labels), [cell], tolerance)


_INTERVAL = ("estimate", "conf_low", "conf_high")


def _fields(*names: str, factor: float = 1) -> Callable[[Document], list[Any]]:
    return lambda row: [None if row.get(x) is None else factor * row[x] for x in names]


def _events(row: Document) -> float:
    return float(
        row["events"] if "events" in row else row["mean"] * (row.get("exposure") or row["n"])
    )


def _share(row: Document) -> list[float]:
    return [_events(row), row["n"], 100 * _events(row) / row["n"]]


# The figures in an arm's cell of a plan's table, by the label of its row. The first match counts.
_PLAN_ROWS: dict[str, Callable[[Document], list[Any]]] = {
    r"Adjusted median": _fields(*_INTERVAL),
    r"Adjusted [^(]*, % \(": _fields(*_INTERVAL, factor=100),
    r"Adjusted ": _fields(*_INTERVAL),
    r"Kaplan–Meier median": _fields("median", "median_low", "median_high"),
    r"Kaplan–Meier survival": _fields("survival", factor=100),
    r"Kaplan–Meier restricted": _fields("rmst"),
    r"Observed mean \(SD\)": _fields("mean", "sd"),
    r"Observed rate": lambda row: [row.get("rate", row["mean"])],
    r"Observed events": _share,
    r"Effective sample size": _fields("ess"),
    r"Patients, N": lambda row: [row.get("population", row.get("n"))],
    r"(Patients|Rows) analysed, N": _fields("n"),
    r"Outcome observed": _fields("observed"),
    r"Outcome imputed": _fields("imputed"),
    r"Left out": _fields("left_out"),
    r"Events, n|Competing events": lambda row: [_events(row)],
}


def _arm_figures(label: str, arm: str, cell: Cell, figures: Document) -> list[Any]:
    row = functools.reduce(operator.getitem, cell.source, figures)  # type: ignore[arg-type]
    if cell.source[0] == "subgroups":
        row = {"arm": arm, "n": row["n"][arm], "events": (row["events"] or {}).get(arm)}
    if row["arm"] != arm:
        return []
    if cell.source[0] == "category_counts":
        own = (x for x in figures["category_counts"] if x["arm"] == arm)
        size = sum(x["count"] for x in own if x["is_published"] == row["is_published"])
        return _share({"events": row["count"], "n": size})
    if cell.source[0] in ("subgroups", "subgroup_arms"):
        return (
            [row["events"], row["n"], row["events"] / row["n"]] if "/" in cell.text else [row["n"]]
        )
    return next((read(row) for key, read in _PLAN_ROWS.items() if re.match(key, label)), [])


def _effect_figures(row: Document, in_points: bool) -> list[float]:
    ratios = [row.get(name) for name in ("ratio", "ratio_low", "ratio_high")]
    return _fields(*_INTERVAL, factor=100 if in_points else 1)(row) if not all(ratios) else ratios  # type: ignore[return-value]


def _plan_cells(row: TableRow, figures: Document, points: set[Any]) -> Iterator[_Cell]:
    """`points` has the outcome and scale of each effect that is in percentage points."""
    for arm, cell in row.cells.items():
        yield _Cell(arm.name, cell.text, _arm_figures(row.label, arm.name, cell, figures))
    for header, shown in (("Effect", row.effect), ("p-value", row.p_value)):
        if shown is None or shown.text == "NE":
            continue
        source = functools.reduce(operator.getitem, shown.source, figures)  # type: ignore[arg-type]
        if header == "Effect":
            first = figures["effects"][0]
            key = tuple(source.get(name) or first[name] for name in ("outcome", "scale"))
            yield _Cell(header, shown.text, _effect_figures(source, key in points))
        else:
            name = "interaction_p_value" if "interaction" in row.label.rpartition(":")[2] else ""
            yield _Cell(header, shown.text, [source.get(name, source["p_value"])])


def _sides(row: Row, figures: Document) -> Document:
    """The counts and means of our own arms in a contrast, under the CSV file's names."""
    found: Document = {}
    for arm in (x for x in figures["arms"] if x["outcome"] == row.outcome):
        wanted = (arm["arm"], row.outcome, None, row.scale.summary)
        names = operator.itemgetter("arm", "outcome", "subgroup", "measure")
        mean = next((x["estimate"] for x in figures["means"] if names(x) == wanted), None)
        places = {
            "active": row.contrast.startswith(f"{arm['arm']} vs "),
            "control": row.contrast.endswith(f" vs {arm['arm']}"),
        }
        for side in filter(places.get, places):
            found |= {f"{side}_n": arm["n"], f"{side}_events": arm["events"], f"{side}_mean": mean}
    return found


def _plan_misprints(record: Record, figures: Document, tolerance: float) -> Iterator[Check]:
    scales = ((x.outcome, x.scale) for x in record.effects)
    points = {(name, x) for name, x in scales if x and x.of_proportions and not x.is_ratio}
    for row in analysis_rows(record):
        yield from _misprints(row.label, _plan_cells(row, figures, points), tolerance)
    # The plan's CSV file has the effects in full.
    sections = {"direct": "effects", "in the target": "effects", "overall": "overall"}
    names = ("contrast", "scale", "outcome", "subgroup")
    for each in plan_rows(record):
        found = figures["subgroups" if each.subgroup else sections.get(each.row.kind, "indirect")]
        effect = next(
            x
            for x in found
            if all(x[name] == getattr(each.row, name) for name in names)
            and x.get("column", each.column) == each.column
        )
        expected = effect | ({} if each.row.subgroup else _sides(each.row, figures))
        cells = (
            _Cell(name, f"{value:.12e}", [expected[name]], effect["std_error"])
            for name, value in each.to_dict().items()
            if isinstance(value, int | float) and name in expected
        )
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
