"""The rows of one analysis in a plan's table: the arms' results, and then their comparison."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from pymim.report.decisions import ADJUSTMENTS
from pymim.report.effects import (
    Row,
    ci_title,
    compared_arms,
    effect_key,
    in_points,
    in_table_units,
    interval_text,
    measure_title,
    null_words,
    plan_p_text,
    published_rows,
)
from pymim.report.record import Record
from pymim.report.table_rows import (
    Arm,
    Cell,
    Place,
    TableRow,
    arm_row,
    cells_of,
    estimate_text,
)
from pymim.support.display import capitalized

_MOST_SHIFTS = 12


def _size_rows(record: Record) -> Iterator[TableRow]:
    by_arm, section = record.data.index.by_arm, "data.index.by_arm"
    published = record.comparator.arms if record.comparator and not record.network else ()
    theirs = cells_of("comparator.arms", published, lambda x: f"{x.n:g}" if x.n else "")
    if not by_arm:
        first = next((x.outcome for x in record.arms), None)
        ours = cells_of("arms", record.arms, lambda x: str(x.n), outcome=first)
        unit = "Rows" if record.settings.cluster else "Patients"
        yield from arm_row(f"{unit} analysed, N", ours | theirs)
        return
    yield TableRow("Patients, N", cells_of(section, by_arm, lambda x: str(x.population)) | theirs)
    parts = {"observed": "Outcome observed", "imputed": "Outcome imputed", "left_out": "Left out"}
    for name, label in parts.items():
        if any(0 < getattr(x, name) < x.population for x in by_arm):
            cells = cells_of(section, by_arm, f"{{0.{name}}}".format)
            yield TableRow(f"{label}, n", cells, indent=2)


def _adjusted_rows(record: Record, subgroup: str | None) -> Iterator[TableRow]:
    scales = [(x.outcome, x.scale) for x in record.effects]
    proportions = {(name, x.summary) for name, x in scales if x and x.of_proportions}
    kinds = dict.fromkeys((x.outcome, x.measure, x.time) for x in record.means)
    for outcome, measure, time in kinds:
        is_percent = (outcome, measure) in proportions
        words = record.sections.mean_words(record, measure, time, is_percent)
        label = f"Adjusted {words}{', %' if is_percent else ''} ({ci_title(record.settings)})"
        wanted = {"outcome": outcome, "measure": measure, "subgroup": subgroup}
        text = partial(estimate_text, is_percent=is_percent)
        cells = cells_of("means", record.means, text, **wanted)
        yield from arm_row(record.with_outcome(label, outcome), cells)
    yield from record.sections.adjusted_rows(record, subgroup)


def _contrast(record: Record, row: Row) -> str:
    arms = [record.arm_label(arm) for arm in compared_arms(record, row)]
    return " vs ".join(arms) or row.contrast


def _effect_row(record: Record, label: str, row: Row, source: Place, indent: int = 2) -> TableRow:
    effect = Cell(interval_text(in_table_units(record, row)), source)
    return TableRow(label, {}, effect, Cell(plan_p_text(row.p_value), source), indent)


def _about(row: Row, others: Iterable[Any]) -> Iterator[tuple[int, Any]]:
    return ((at, x) for at, x in enumerate(others) if effect_key(x) == effect_key(row))


def _test_rows(record: Record, row: Row, indent: int) -> Iterator[TableRow]:
    """The further tests of one of the main effects."""
    settings = record.settings
    for at, effect in _about(row, (x.effect for x in record.adjusted)):
        label = f"Adjusted for multiplicity by {ADJUSTMENTS[settings.multiplicity]}"
        own = _effect_row(record, label, Row.of(effect), ("adjusted", at), indent)
        yield own if settings.multiplicity == "dunnett" else replace(own, effect=None)
    for at, test in _about(row, record.non_inferiority):
        margin = in_points(row, test.margin)
        verdict = "shown" if test.non_inferior else "not shown"
        label = f"Non-inferiority {verdict}, at a margin of {margin:g} (one-sided test)"
        p_value = Cell(plan_p_text(test.p_value), ("non_inferiority", at))
        yield TableRow(label.replace(" -", " −"), p_value=p_value, indent=indent)
    if settings.null is not None:
        for at, test in enumerate(record.robustness):
            if (test.contrast, test.subgroup) == (row.contrast, row.subgroup):
                null = in_points(row, settings.null)
                words = null_words(record, in_brief=True) if row.scale.is_ratio else f"{null:g}"
                p_value = Cell(plan_p_text(test.p_value), ("robustness", at))
                yield TableRow(f"Test against {words}", p_value=p_value, indent=indent)
    shifts = list(_about(row, (x.effect for x in record.shifts)))
    for at, effect in shifts if len(shifts) <= _MOST_SHIFTS else ():
        parts = (f"{x:g} in {arm}" for arm, x in record.shifts[at].shifts.items())
        label = f"With a shift of {' and '.join(parts)}"
        yield _effect_row(record, label, Row.of(effect), ("shifts", at), indent)
    for at, effect in _about(row, (x.effect for x in record.sensitivity)):
        assumed = record.sensitivity[at]
        label = f"Assuming that the {assumed.measure} is {assumed.value:g}"
        yield _effect_row(record, label, Row.of(effect), ("sensitivity", at), indent)


def _comparisons(record: Record) -> Iterator[tuple[Row, Place, str]]:
    """Each effect in the whole target, with its source and how it was found."""
    published = record.comparator

    def each(section: str, words: str) -> Iterator[tuple[Row, Place, str]]:
        rows = ((Row.of(x), (section, at)) for at, x in enumerate(getattr(record, section) or ()))
        return ((row, source, words) for row, source in rows if row.subgroup is None)

    design = f"{published.design} " if published else ""
    yield from each("indirect", f"population-adjusted {design}comparison")
    if not published or published.own_effects(record.effects):
        yield from each("effects", "adjusted to the target" if record.indirect else "adjusted")
    yield from each("overall", "adjusted")
    shown = {effect.contrast for effect in record.effects + record.indirect}
    yield from (x for x in each("league", "adjusted") if x[0].contrast not in shown)
    for at, row in enumerate(published_rows(record)):
        own = ("by_outcome", at) if published and published.by_outcome else ()
        yield row, ("comparator", *own), "published"
    yield from each("naive", "naive (unadjusted) comparison")
    yield from each("unadjusted", "unadjusted")


def _effect_rows(record: Record) -> Iterator[TableRow]:
    found = list(_comparisons(record))
    sections = [source[0] for _, source, _ in found]
    found.sort(key=lambda x: (sections.index(x[1][0]), record.rank(x[0])))
    for outcome, scale in dict.fromkeys((row.outcome, row.scale) for row, _, _ in found):
        title = measure_title(scale, record.labels.time_unit)
        notes = record.sections.measure_notes(record, scale)
        yield TableRow(". ".join([record.with_outcome(title, outcome), *notes]))
        for row, source, words in found:
            if (row.outcome, row.scale) == (outcome, scale):
                yield _effect_row(record, f"{_contrast(record, row)}, {words}", row, source)
                if source[0] == sections[0]:
                    yield from _test_rows(record, row, 3)


def _interaction_row(record: Record, column: str, p_value: float | None, source: Place) -> TableRow:
    label = f"By {record.labels.column(column)}"
    label += " (observed events, n/N)" if record.events_are_patients else ""
    if p_value is None:
        return TableRow(f"{label}, with no test of interaction")
    return TableRow(f"{label}: test of interaction", p_value=Cell(plan_p_text(p_value), source))


def _count_text(n: int, events: int | None, are_patients: bool) -> str:
    if events is not None and are_patients and n:
        return f"{events}/{n} ({events / n:.1%})"
    return f"N = {n}"


def _level_rows(
    record: Record, label: str, cells: dict[Arm, Cell], effects: list[tuple[Row, Place]]
) -> Iterator[TableRow]:
    """A single effect shares the row of the subgroup's counts."""
    if len(effects) == 1:
        yield replace(_effect_row(record, label, *effects[0]), cells=cells)
        yield from _test_rows(record, effects[0][0], 3)
        return
    yield TableRow(label, cells, indent=2)
    for row, source in sorted(effects, key=lambda pair: record.rank(pair[0])):
        yield _effect_row(
            record, record.with_outcome(_contrast(record, row), row.outcome), row, source, 3
        )
        yield from _test_rows(record, row, 4)


def _subgroup_rows(record: Record) -> Iterator[TableRow]:
    rows, are_patients = list(enumerate(record.subgroups)), record.events_are_patients
    for column in dict.fromkeys(x.column for _, x in rows):
        own = [(at, x) for at, x in rows if x.column == column]
        at, first = own[0]
        yield _interaction_row(record, column, first.interaction_p_value, ("subgroups", at))
        levels = dict.fromkeys(str(x.effect.subgroup) for _, x in own)
        for level in sorted(levels, key=lambda x: record.labels.rank(column, x)):
            effects = [(at, x) for at, x in own if x.effect.subgroup == level]
            at, first = effects[0]
            cells = {
                Arm(arm): Cell(
                    _count_text(n, first.events[arm] if first.events else None, are_patients),
                    ("subgroups", at),
                )
                for arm, n in first.n.items()
            }
            sources: list[tuple[Row, Place]] = [
                (Row.of(x.effect), ("subgroups", at)) for at, x in effects
            ]
            yield from _level_rows(record, level, cells, sources)


def _target_subgroup_rows(record: Record) -> Iterator[TableRow]:
    """For the option `by`."""
    column, test, section = record.settings.by, record.interaction_test, "effects"
    if not column:
        return
    yield _interaction_row(record, column, test.p_value if test else None, ("interaction_test",))
    effects = record.effects
    if record.indirect:
        effects, section = record.indirect, "indirect"
    shares = {x.subgroup: f" ({x.share:.0%} of the target)" for x in record.target_subgroups}
    levels = dict.fromkeys(str(x.subgroup) for x in effects)
    for level in sorted(levels, key=lambda x: record.labels.rank(column, x)):
        cells = cells_of(
            "subgroup_arms",
            record.subgroup_arms,
            lambda x: _count_text(x.n, x.events, record.events_are_patients),
            subgroup=level,
        )
        own: list[tuple[Row, Place]] = [
            (Row.of(x), (section, at)) for at, x in enumerate(effects) if x.subgroup == level
        ]
        yield from _level_rows(record, level + shares.get(level, ""), cells, own)
        yield from (replace(x, indent=3) for x in _adjusted_rows(record, level))


def analysis_rows(record: Record) -> list[TableRow]:
    weights = record.weights.arms if record.weights else ()
    sizes = cells_of("weights.arms", weights, lambda x: f"{x.ess:.1f}")
    rows = [
        *_size_rows(record),
        *record.sections.observed_rows(record),
        *arm_row("Effective sample size", sizes),
        *_adjusted_rows(record, None),
        *_effect_rows(record),
        *record.sections.test_rows(record),
        *_subgroup_rows(record),
        *_target_subgroup_rows(record),
    ]
    return [replace(row, label=capitalized(row.label)) if row.indent == 1 else row for row in rows]
