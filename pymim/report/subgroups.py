"""The table of the subgroup analyses, and their words."""

from collections.abc import Iterator

from pymim.estimators.subgroups import SubgroupEffect
from pymim.report.blocks import Block, Paragraph, text_table
from pymim.report.effects import Row, compared_arms, estimate_columns, p_text
from pymim.report.record import Record


def subgroup_counts(record: Record, row: SubgroupEffect) -> str:
    """The patients, with their events, in the order of the comparison."""
    return " / ".join(
        f"{row.n[arm]}" + (f" ({row.events[arm]})" if row.events else "")
        for arm in compared_arms(record, Row.of(row.effect))
    )


def subgroups_sentence(record: Record) -> str:
    text = (
        "Each subgroup analysis had its own model, with an interaction between the subgroup and "
        "treatment. The interaction was tested on the scale of the marginal effects, and no "
        "p-value was adjusted for the number of subgroups."
    )
    if record.settings.variance == "ye":
        text += " The subgroups have the robust variance for the population, in place of Ye's."
    return text


def ordered_subgroups(record: Record) -> list[SubgroupEffect]:
    columns = [row.column for row in record.subgroups]
    return sorted(
        record.subgroups,
        key=lambda x: (columns.index(x.column), record.labels.rank(x.column, x.effect.subgroup)),
    )


def subgroup_blocks(record: Record) -> Iterator[Block]:
    if not (rows := ordered_subgroups(record)):
        return
    is_first = [at == 0 or rows[at - 1].column != row.column for at, row in enumerate(rows)]
    labels = {
        "Subgroup": [record.labels.level(row.column, row.effect.subgroup) for row in rows],
        "Outcome": [
            record.labels.outcome(row.effect.outcome) for row in rows if record.has_several_outcomes
        ],
        "Comparison": [row.effect.contrast for row in rows],
        "n (events)" if rows[0].events else "n": [subgroup_counts(record, row) for row in rows],
    }
    figures = estimate_columns([Row.of(row.effect) for row in rows], record.settings, plain=True)
    pairs = zip(rows, is_first, strict=True)
    tests = [p_text(row.interaction_p_value) if first else "" for row, first in pairs]
    yield text_table(labels | figures | {"Interaction p": tests})
    yield Paragraph(subgroups_sentence(record))
