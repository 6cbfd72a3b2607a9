"""The summary of a rerun, from its JSON document."""

from pymim.report.blocks import Paragraph, grid, number
from pymim.report.fit_blocks import Document
from pymim.report.text import as_text


def rerun_summary(document: Document) -> str:
    verdicts = {
        "identical": "IDENTICAL: every number is as recorded.",
        "within-monte-carlo-error": (
            "WITHIN MONTE CARLO ERROR: the numbers differ only as another run would."
        ),
        "different": "DIFFERENT: this is not the recorded analysis.",
    }
    rows = document["numbers"]
    return as_text(
        [
            grid(
                {
                    "Quantity": [row["name"] for row in rows],
                    "Recorded": [number(row["recorded"], 10) for row in rows],
                    "Now": [number(row["now"], 10) for row in rows],
                    "Result": [row["status"] for row in rows],
                }
            ),
            *(
                Paragraph(f"Changed {kind}: {text}")
                for kind in ("input", "version")
                for text in document[f"changed_{kind}s"]
            ),
            Paragraph(
                verdicts[document["status"]]
                + " An input has changed, so the rerun does not pass."
                * bool(document["changed_inputs"])
            ),
        ]
    )
