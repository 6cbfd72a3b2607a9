"""The tables of an analysis's effects and arms."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from operator import attrgetter
from typing import Any, Self

from pymim.estimands.arms import ArmMean
from pymim.estimands.comparator import Comparator, PublishedEvents, PublishedMean
from pymim.estimands.effects import Effect, JointTest, Unadjusted, critical_value, ratio_of
from pymim.estimands.measures import Scale, null_of
from pymim.options import Settings
from pymim.report.blocks import (
    Block,
    Paragraph,
    TextTable,
    number,
    ratio_text,
    ratios_text,
    rounded,
    text_table,
)
from pymim.report.missing_outcomes import effect_notes
from pymim.report.record import Record
from pymim.report.table_rows import estimate_text
from pymim.support.display import capitalized

# What follows the contrast in the label of each kind of row.
NOTES = {
    "indirect": ", indirect",
    "unanchored": ", unanchored",
    "direct": "",
    "in the target": ", in the target",
    "published": ", published",
    "naive": ", naive (unadjusted)",
    "overall": ", overall",
    "population": ", in the wider population",
    "unadjusted": ", unadjusted in the trial",
}


@dataclass(frozen=True)
class Row:
    """An estimate as it is shown, whether of an effect or of an arm's mean."""

    kind: str
    outcome: str
    estimate: float
    std_error: float
    conf_low: float
    conf_high: float
    contrast: str = ""
    scale: Scale = Scale("", "")  # noqa: RUF009
    subgroup: str | None = None
    time: float | None = None
    p_value: float | None = None
    plug_in: float | None = None
    mcse: float = 0.0

    @classmethod
    def of(cls, source: Effect | Unadjusted | ArmMean, kind: str = "direct") -> Self:
        return cls(
            kind,
            **{x.name: getattr(source, x.name) for x in fields(cls) if hasattr(source, x.name)},
        )

    @property
    def figures(self) -> tuple[float, float, float]:
        return self.estimate, self.conf_low, self.conf_high

    @property
    def ratios(self) -> list[float]:
        """The figures as ratios, or nothing if they are not those of a ratio that can be shown."""
        ratios = list(filter(None, (ratio_of(self.scale, value) for value in self.figures)))
        return ratios if len(ratios) == 3 else []


def estimated_effects(
    own: Sequence[Effect], indirect: Sequence[Effect], comparator: Comparator | None
) -> list[tuple[str, Effect]]:
    """The adjusted effects with their kinds. An indirect effect comes first."""
    if not indirect:
        return [("direct", effect) for effect in own]
    kind, own = (
        (comparator.row_kind, comparator.own_effects(own)) if comparator else ("indirect", own)
    )
    return [(kind, effect) for effect in indirect] + [("in the target", effect) for effect in own]


def estimated_rows(record: Record) -> list[Row]:
    pairs = estimated_effects(record.effects, record.indirect, record.comparator)
    return [Row.of(effect, kind) for kind, effect in pairs]


def published_rows(record: Record) -> list[Row]:
    if not (published := record.comparator):
        return []
    rows, multiple = estimated_rows(record), critical_value(record.settings.conf_level, None)
    scales: dict[str | None, Scale] = {row.scale: row.scale for row in rows}
    return [
        Row(
            "published", x.outcome, x.estimate, x.std_error,
            x.estimate - multiple * x.std_error, x.estimate + multiple * x.std_error,
            f"{published.label} vs {published.anchor}", scales.get(x.scale, rows[0].scale),
        )
        for x in published.effects_on(rows[0].outcome)
    ]  # fmt: skip


def all_rows(record: Record) -> list[Row]:
    rows = estimated_rows(record) + published_rows(record)
    for kind in ("naive", "overall", "population", "unadjusted"):
        rows += [Row.of(effect, kind) for effect in getattr(record, kind)]
    kinds = [row.kind for row in rows]
    return sorted(rows, key=lambda row: (kinds.index(row.kind), record.rank(row)))


effect_key = attrgetter("contrast", "scale", "outcome", "subgroup")


def is_in_points(scale: Scale) -> bool:
    return scale.of_proportions and not scale.is_ratio


def in_points(row: Row, value: float) -> float:
    """A plan's table and plot give a difference of proportions in percentage points."""
    return 100 * value if is_in_points(row.scale) else value


def in_table_units(record: Record, row: Row) -> Row:
    """Every row takes the main effect's standard error, which decides the decimals shown."""
    alike = (x for x in record.effects if (x.outcome, x.scale) == (row.outcome, row.scale))
    row = replace(row, std_error=next(alike, row).std_error)
    names = ("estimate", "std_error", "conf_low", "conf_high")
    figures: dict[str, Any] = {name: in_points(row, getattr(row, name)) for name in names}
    return replace(row, **figures)


def measure_title(scale: Scale, time_unit: str | None, points: str = "percentage points") -> str:
    unit = None if scale.is_ratio else points if is_in_points(scale) else time_unit
    return capitalized(scale.natural_words) + (f" ({unit})" if unit else "")


def p_text(p: float | None) -> str:
    if p is None:
        return ""
    return "<0.0001" if p < 1e-4 else f"{p:.4f}" if p < 0.1 else f"{p:.2f}"


def plan_p_text(p: float | None) -> str:
    return "" if p is None else "<0.001" if p < 0.001 else f"{p:.3f}"


def p_statement(text: str) -> str:
    """A formatted p-value within a sentence: "p = 0.03", or "p <0.001"."""
    return f"p {text}" if "<" in text else f"p = {text}"


def interval_title(settings: Settings) -> str:
    return f"{100 * settings.conf_level:g}% interval"


def ci_title(settings: Settings) -> str:
    return f"{100 * settings.conf_level:g}% CI"


def estimate_columns(
    rows: Sequence[Row], settings: Settings, plain: bool = False
) -> dict[str, list[str]]:
    """`plain` leaves out the columns about the computation."""

    def each(name: str) -> list[str]:
        return [rounded(getattr(row, name), row.std_error) for row in rows]

    columns = {
        "Estimate": each("estimate"),
        "SE": each("std_error"),
        interval_title(settings): list(map("{} to {}".format, each("conf_low"), each("conf_high"))),
        "Ratio (interval)": [ratios_text(x.ratios) if x.ratios else "" for x in rows],
        "p": [p_text(row.p_value) for row in rows],
    }
    if not plain:
        columns["Plug-in"] = [
            "" if x.plug_in == x.estimate else rounded(x.plug_in, x.std_error) for x in rows
        ]
        columns["MC error"] = [number(row.mcse or None, 2) for row in rows]
    return columns


def label_columns(rows: Sequence[Row], record: Record) -> dict[str, list[str]]:
    is_varied = len({row.outcome for row in rows}) > 1
    return {
        "Outcome": [record.labels.outcome(row.outcome) if is_varied else "" for row in rows],
        record.subgroup_title: [row.subgroup or "" for row in rows],
    }


def which_effects(rows: Sequence[Any]) -> dict[str, list[str]]:
    """A column that names each row's effect, with whatever differs between the rows."""
    varied = [
        x for x in ("outcome", "subgroup", "scale") if len({getattr(row, x) for row in rows}) > 1
    ]
    return {
        "Effect": [
            ", ".join([row.contrast, *(str(getattr(row, x)) for x in varied)]) for row in rows
        ]
    }


def null_words(record: Record, in_brief: bool = False) -> str:
    """The null value on the natural scale, and unless `in_brief`, on the analysis's too."""
    null, scale = record.settings.null or 0, Row.of(record.effects[0]).scale
    if not scale.is_ratio:
        return f"{null:g}"
    words = scale.natural_words
    # An older record's null may be too large for exp().
    ratio = f"{'an' if words[0] in 'aeiou' else 'a'} {words} of {math.exp(min(null, 700)):.3g}"
    return ratio if in_brief else f"{null:g} on the log scale, which is {ratio}"


def tested_words(record: Record) -> str:
    """What a tipping point is a crossing of."""
    if record.non_inferiority:
        return f"the margin ({record.non_inferiority[0].margin:g})"
    return "no effect" if record.settings.null is None else null_words(record)


def _summary_text(record: Record, name: str | None, time: float | None) -> str:
    if name and time:
        return capitalized(record.sections.summary_words(name, record.labels.time(time)))
    return capitalized(name or "")


def means_table(record: Record, means: Sequence[ArmMean], title: str, plain: bool) -> TextTable:
    means = sorted(means, key=record.rank)
    settings, rows = record.settings, list(map(Row.of, means))
    labels = {
        title: [record.arm_label(mean.arm) for mean in means],
        "Measure": [_summary_text(record, mean.measure, mean.time) for mean in means],
    }
    return text_table(
        label_columns(rows, record) | labels | estimate_columns(rows, settings, plain)
    )


def _common_arm_table(record: Record, anchor: str) -> TextTable:
    def shown(value: float, error: float) -> str:
        return f"{rounded(value, error)} (SE {rounded(error, error)})"

    rows = record.common_arm
    columns = {
        "Common arm": [anchor] * len(rows),
        "Measure": [_summary_text(record, row.measure, row.time) for row in rows],
        "Predicted from our trial": [shown(row.estimate, row.std_error) for row in rows],
        "Published": [shown(row.published, row.published_std_error) for row in rows],
        "p": [p_text(row.p_value) for row in rows],
    }
    return text_table(columns)


def precision_blocks(record: Record) -> list[Block]:
    """The columns that `plain` leaves out."""
    rows = list(map(Row.of, record.indirect + record.effects))
    columns = estimate_columns(rows, record.settings)
    if not any(columns["MC error"] + columns["Plug-in"]):
        return []
    labels = {"Contrast": [row.contrast for row in rows], "Scale": [str(row.scale) for row in rows]}
    shown = {name: columns[name] for name in ("Estimate", "Plug-in", "MC error")}
    return [text_table(label_columns(rows, record) | labels | shown)]


def effect_blocks(record: Record, plain: bool = False) -> list[Block]:
    """`plain` is for a reviewer: measures are in words, and nothing is about the computation."""
    settings, sections, rows = record.settings, record.sections, all_rows(record)
    labels = {
        "Contrast": [row.contrast + NOTES[row.kind] for row in rows],
        "Scale": [row.scale.words if plain else str(row.scale) for row in rows],
    }
    columns = label_columns(rows, record) | labels | estimate_columns(rows, settings, plain)
    blocks: list[Block] = [text_table(columns)]
    if record.means:
        blocks.append(means_table(record, record.means, sections.means_title(record), plain))
    blocks += sections.arm_tables(record, plain)
    if published := record.comparator:
        blocks.append(Paragraph(_published_text(published, rows[0].scale)))
        if record.common_arm:
            blocks.append(_common_arm_table(record, str(published.anchor)))
    notes = [*sections.notes(record), *effect_notes(record)]
    if record.population:
        notes.append(
            "The interval in the wider population also allows for the sampling of the trial's "
            "patients. It is the one that regulators usually mean."
        )
    return blocks + [Paragraph(text) for text in (*notes, *_test_sentences(record))]


def _published_arm_text(arm: PublishedMean | PublishedEvents) -> str:
    if isinstance(arm, PublishedEvents):
        return f"{arm.arm} has {arm.events} events in {arm.n} patients"
    if arm.exposure:
        return f"{arm.arm} has a rate of {number(arm.mean)} in a time of {arm.exposure:g}"
    return f"{arm.arm} has a mean of {number(arm.mean)} in {arm.n:g} patients"


def _published_text(published: Comparator, scale: Scale) -> str:
    """As it was understood, so that a reader can check it against the paper."""
    estimate, sentences = published.estimate, []
    if estimate is not None:
        text = (
            f"Published effect of {published.label} against {published.anchor}: "
            f"{number(estimate)} (SE {number(published.std_error)}) as a {scale.words}"
        )
        if scale.is_ratio and abs(estimate) < 100:
            text += f", so the {scale.natural_words} is {ratio_text(math.exp(estimate))}"
        sentences.append(f"{text}.")
    if arms := published.arms:
        how = "reconstructed" if published.source == "curve" else "read"
        sentences.append(f"As {how}, {' and '.join(map(_published_arm_text, arms))}.")
    return " ".join(sentences)


def _test_figures(test: JointTest) -> str:
    residual = "∞" if test.df_residual is None else f"{test.df_residual:.0f}"
    p = p_text(test.p_value)
    return f"F({test.df}, {residual}) = {test.statistic:.2f}, {p_statement(p)}"


def _test_sentences(record: Record) -> Iterator[str]:
    by = record.labels.column(record.settings.by)
    modifiers = list(map(record.labels.column, record.modifiers))
    if test := record.interaction_test:
        through = f" The model lets them differ only through {', '.join(modifiers)}."
        yield (
            f"Test of interaction, that each value of {by} has the same effect: "
            f"{_test_figures(test)}.{'' if by in modifiers else through}"
        )
    elif record.overall:
        yield (
            "There is no test of interaction, since the model does not let each subgroup have an "
            f"effect of its own. For one, cross the treatment with {by} in the formula."
        )
    if test := record.joint_test:
        caution = ", which is not a test of interaction" if by else ""
        none = "there is no effect" if null_of(record.effects[0].scale) else "every effect is zero"
        yield f"Joint test that {none}{caution}: {_test_figures(test)}."


def table_ratios(ratios: Sequence[Any]) -> str:
    """To two decimals, or to as many as give the lower end two significant digits."""
    places = min(max(2, 1 - math.floor(math.log10(ratios[1]))), 6)
    texts = (f"{x:.{places}f}" if x < 100 else ratio_text(x) for x in ratios)
    return "{} ({} to {})".format(*texts)


def interval_text(row: Row) -> str:
    """The estimate and interval as a submission prints them: as ratios, if they are."""
    return table_ratios(row.ratios) if row.ratios else estimate_text(row, is_percent=False)


def compared_arms(record: Record, row: Row) -> tuple[str, ...]:
    """The two arms of a row's contrast. Labels are matched whole, since one may contain "vs"."""
    published = (
        (record.comparator.label, record.comparator.anchor or "") if record.comparator else ()
    )
    pairs = itertools.permutations(
        [*record.data.index.arms, *(x.arm for x in record.arms), *published], 2
    )
    return next((pair for pair in pairs if " vs ".join(pair) == row.contrast), ())
