"""The summary of a rerun, from its JSON document."""

import re
from collections import Counter

from pymim.report.blocks import Paragraph, grid, number
from pymim.report.text import as_text
from pymim.support.display import Document

_HEADLINE = re.compile(r"(effects|indirect)\[\d+\]\.(estimate|std_error|conf_low|conf_high)")


def rerun_summary(document: Document) -> str:
    verdicts = {
        "identical": "IDENTICAL: every number is as recorded.",
        "within-monte-carlo-error": (
            "WITHIN MONTE CARLO ERROR: the numbers differ only as another run would."
        ),
        "different": "DIFFERENT: this is not the recorded analysis.",
    }
    numbers = document["numbers"]
    rows = [
        row for row in numbers if row["status"] != "identical" or _HEADLINE.fullmatch(row["path"])
    ]
    counts = Counter(row["status"] for row in numbers)
    tally = ", ".join(f"{counts[status]} {status}" for status in verdicts if counts[status])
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
            Paragraph(f"{len(numbers)} numbers were compared: {tally}."),
            *(Paragraph(f"{row['path']} {row['note']}.") for row in rows if row["note"]),
            *(
                Paragraph(f"Changed {kind}: {text}")
                for kind in ("input", "label", "version")
                for text in document[f"changed_{kind}s"]
            ),
            Paragraph(
                verdicts[document["status"]]
                + " An input has changed, so the rerun does not pass."
                * bool(document["changed_inputs"])
            ),
        ]
    )
