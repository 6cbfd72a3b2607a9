"""The summary of one analysis, from its JSON document."""

from pymim.estimators.methods import ESTIMATORS
from pymim.report import population_blocks as population
from pymim.report.blocks import Grid, Heading, Paragraph
from pymim.report.facts import fact_rows
from pymim.report.fit_blocks import check_blocks, effect_blocks, warning_blocks
from pymim.report.sensitivity_blocks import sensitivity_blocks
from pymim.report.text import as_text
from pymim.support.display import Document


def fit_summary(document: Document) -> str:
    settings = document["settings"]
    name, engine = (
        ESTIMATORS[settings["method"]].title,
        "R" if settings["engine"] == "r" else "Python",
    )
    return as_text(
        [
            Heading(f"{name[0].upper()}{name[1:]} ({engine} engine)"),
            Paragraph(document["estimand"]),
            *effect_blocks(document),
            *sensitivity_blocks(document),
            Grid([], fact_rows(document)),
            *check_blocks(document),
            *population.balance_blocks(document),
            *population.as_read_blocks(document),
            *population.summary_fit_blocks(document),
            *population.assumption_blocks(document),
            *warning_blocks(document["warnings"]),
        ]
    )
