"""The report's tables and words about non-inferiority and multiplicity."""

from collections.abc import Iterator

from pymim.estimands.decisions import NonInferiority
from pymim.report.blocks import Block, Paragraph, number, text_table
from pymim.report.effects import (
    Row,
    estimate_columns,
    interval_title,
    is_in_points,
    p_text,
    which_effects,
)
from pymim.report.record import Record

ADJUSTMENTS = {"holm": "Holm's method", "dunnett": "Dunnett's method"}


def verdict(test: NonInferiority) -> str:
    return "non-inferior" if test.non_inferior else "non-inferiority not shown"


def margin_sentence(record: Record) -> str:
    test, alpha = record.non_inferiority[0], (1 - record.settings.conf_level) / 2
    adjusted = (
        f", adjusted by {ADJUSTMENTS[record.settings.multiplicity]}" if record.adjusted else ""
    )
    margin = f"{test.margin:g}"
    if is_in_points(test.scale):
        margin += f" ({100 * test.margin:g} percentage points)"
    return (
        f"Non-inferiority means that the {test.scale.natural_words} is {test.side} "
        f"{margin}, by a one-sided test at the {100 * alpha:g}% level{adjusted}."
    )


def method_sentences(record: Record) -> Iterator[str]:
    if record.adjusted:
        method = record.settings.multiplicity
        text = f"The {len(record.adjusted)} p-values were adjusted by {ADJUSTMENTS[method]}"
        if method == "dunnett":
            text += ", with simultaneous intervals, from the effects' estimated correlations"
        yield f"{text}."
    if record.non_inferiority:
        yield margin_sentence(record)


def decision_blocks(record: Record) -> Iterator[Block]:
    settings = record.settings
    if effects := [row.effect for row in record.adjusted]:
        figures = estimate_columns(list(map(Row.of, effects)), settings, plain=True)
        columns = which_effects(effects)
        if settings.multiplicity == "dunnett":
            title = interval_title(settings)
            columns[f"Simultaneous {title}"] = figures[title]
            columns["Ratio (simultaneous interval)"] = figures["Ratio (interval)"]
        yield text_table(columns | {f"p, by {ADJUSTMENTS[settings.multiplicity]}": figures["p"]})
    if tests := record.non_inferiority:
        columns = {
            "Margin": [f"{x.margin:g}" for x in tests],
            f"{'Upper' if tests[0].side == 'below' else 'Lower'} bound": [
                number(x.bound) for x in tests
            ],
            "One-sided p": [p_text(x.p_value) for x in tests],
            "Verdict": list(map(verdict, tests)),
        }
        yield text_table(which_effects(tests) | columns)
        yield Paragraph(margin_sentence(record))
