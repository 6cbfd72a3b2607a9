"""A simulation study as text and tables, from its JSON document."""

from pymim.errors import Notice
from pymim.report.blocks import (
    Block,
    Heading,
    Paragraph,
    TextTable,
    as_text,
    text_table,
    warning_blocks,
)
from pymim.support.display import Document


def with_error(row: Document, measure: str) -> str:
    value, error = row[measure], row[f"{measure}_mcse"]
    return "" if value is None or value != value else f"{value:.3f} ({error:.3f})"


def performance_grid(rows: list[Document]) -> TextTable:
    measures = {
        "bias": "Bias",
        "ese": "Empirical SE",
        "se_ratio": "Model/emp. SE",
        "mse": "MSE",
        "coverage": "Coverage",
    }
    return text_table(
        {
            "Scenario": [row["scenario"] for row in rows],
            "Method": [row["method"] for row in rows],
            "Engine": [
                row["engine"] + (" (recorded)" if row["source"] == "recorded" else "")
                for row in rows
            ],
            "Failed": [f"{row['failures']}/{row['replicates']}" for row in rows],
            "Truth": [f"{row['truth']:.3f}" for row in rows],
            **{
                header: [with_error(row, name) for row in rows] for name, header in measures.items()
            },
        }
    )


def equivalence_grid(tests: list[Document]) -> TextTable:
    def span(test: Document, low: str, high: str) -> str:
        return "" if test[low] is None else f"{test[low]:.3f} to {test[high]:.3f}"

    return text_table(
        {
            **{
                name.title(): [str(test[name]) for test in tests]
                for name in ("scenario", "method", "quantity", "pairs")
            },
            "Value": ["" if test["value"] is None else f"{test['value']:.3f}" for test in tests],
            "90% interval": [span(test, "low", "high") for test in tests],
            "Margin": [span(test, "margin_low", "margin_high") for test in tests],
            "Result": [test["status"] for test in tests],
        }
    )


def study_summary(document: Document) -> str:
    blocks: list[Block] = [
        Heading(
            f"Simulation study at seed {document['settings']['seed']}; Monte Carlo standard errors "
            "in parentheses"
        ),
        performance_grid(document["performance"]),
        *warning_blocks(Notice(**x) for x in document["warnings"]),
    ]
    if document["verdict"]:
        more = " More replicates would decide it." if document["verdict"] == "inconclusive" else ""
        blocks += [
            Heading("Python against R on the same data sets; estimates differ in standard errors"),
            equivalence_grid(document["equivalence"]),
            Paragraph(
                f"Equivalence with {document['reference']} R: {document['verdict'].upper()}.{more}"
            ),
        ]
    return as_text(blocks)
