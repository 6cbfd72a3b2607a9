"""The tables and words for an analysis of several studies."""

from collections.abc import Iterator
from dataclasses import replace

from pymim.estimands.measures import null_of
from pymim.estimators.checks.network import ArmFitted
from pymim.report.blocks import Block, Heading, Paragraph, TextTable, number, rounded, text_table
from pymim.report.effects import Row, estimate_columns, interval_text, interval_title
from pymim.report.record import Record
from pymim.support.display import in_words

_WIDEST_SQUARE = 8  # treatments


def _turned(row: Row) -> Row:
    """The same effect with the treatments swapped."""
    estimate, high, low = (2 * null_of(row.scale) - value for value in row.figures)
    return replace(row, estimate=estimate, conf_low=low, conf_high=high)


def _square(rows: list[Row], treatments: list[str]) -> TextTable:
    found = {row.contrast: row for row in rows}

    def cell(treated: str, control: str) -> str:
        if treated == control:
            return "—"
        own = found.get(f"{treated} vs {control}")
        return interval_text(own or _turned(found[f"{control} vs {treated}"]))

    header = ["Treatment", *(f"Against {label}" for label in treatments)]
    return TextTable(header, [[x, *(cell(x, y) for y in treatments)] for x in treatments])


def league_blocks(record: Record, as_square: bool) -> Iterator[Block]:
    """A terminal is too narrow for a square, and gets a list of the pairs not yet shown."""
    treatments, rows = [arm.arm for arm in record.arms], list(map(Row.of, record.league or ()))
    if not rows or len(treatments) < 3:
        return
    if as_square and len(treatments) <= _WIDEST_SQUARE:
        yield Heading("League table", 3)
        for scale in dict.fromkeys(row.scale for row in rows):
            words = scale.natural_words if scale.is_ratio else scale.words
            yield Paragraph(
                f"The {words} in the target, with its {interval_title(record.settings)}."
            )
            yield _square([row for row in rows if row.scale == scale], treatments)
        return
    shown = {effect.contrast for effect in record.effects + record.indirect}
    rows = [row for row in rows if row.contrast not in shown]
    labels = {"Other pairs": [x.contrast for x in rows], "Scale": [str(x.scale) for x in rows]}
    if rows:
        yield text_table(labels | estimate_columns(rows, record.settings, plain=True))


def measure_words(arm: ArmFitted) -> str:
    return arm.measure if arm.time is None else f"{arm.measure} at {number(arm.time, 3)}"


def study_blocks(record: Record) -> Iterator[Block]:
    if not record.network:
        return
    arms = record.network.arms

    def each(name: str) -> list[str]:
        return [rounded(getattr(arm, name), 10 * arm.std_error) for arm in arms]

    bands = map("{} ({} to {})".format, each("fitted"), each("fitted_low"), each("fitted_high"))
    yield text_table(
        {
            "Study": [arm.study for arm in arms],
            "Data": ["published" if arm.is_published else "patients" for arm in arms],
            "Arm": [arm.arm for arm in arms],
            "n": [f"{arm.n:g}" for arm in arms],
            "Measure": list(map(measure_words, arms)),
            "Observed (SE)": list(map("{} ({})".format, each("observed"), each("std_error"))),
            "Fitted (interval)": list(bands),
        }
    )
    yield Paragraph(" ".join(assumption_sentences(record)))


def assumption_sentences(record: Record) -> Iterator[str]:
    if not (network := record.network):
        return
    yield (
        "The effects are fixed across studies: given the covariates, each treatment has the same "
        "effect in every study, and the intervals allow for no heterogeneity."
    )
    if not network.modifiers:
        yield "No covariate modifies the effects."
        return
    groups = [in_words(group) for group in network.shared_modifiers if group[1:]]
    shared = f"That dependence is assumed to be the same for {', and for '.join(groups)}."
    modifiers = f"The effects depend on {in_words(map(record.labels.column, network.modifiers))}."
    yield f"{modifiers} {shared if groups else 'Each treatment has its own interactions.'}"


def method_sentences(record: Record) -> Iterator[str]:
    if not (network := record.network):
        return
    ours, published = (
        list(dict.fromkeys(arm.study for arm in network.arms if arm.is_published == kind))
        for kind in (False, True)
    )
    level = "baseline hazard" if network.arms[0].time else "intercept"
    yield f"The patient-level data were from {in_words(ours)}, and counts are over all studies."
    if published:
        yield (
            f"Each published arm ({in_words(published)}) entered through the model's average over "
            "its population."
        )
    if count := network.integration_points:
        yield (
            "Each published population was simulated from its summary under a Gaussian copula, "
            f"and integrated over at most {count} quasi-random points."
        )
    yield f"Every study had its own {level}, so that randomization was kept."
    if study := record.settings.target_study:
        yield f"The target was given the {level} of {study}."
    else:
        yield "In the target, each patient kept the intercept of their study."
    yield from assumption_sentences(record)
