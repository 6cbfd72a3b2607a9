"""The survival families side by side, as text."""

from pymim.report.blocks import Block, Heading, Paragraph, grid, rounded
from pymim.report.fit_blocks import warning_blocks
from pymim.report.text import as_text
from pymim.support.display import Document


def families_summary(document: Document) -> str:
    rows = document["families"]

    def each(name: str) -> list[str]:
        return ["" if row[name] is None else f"{row[name]:.1f}" for row in rows]

    def effect(row: Document) -> str:
        names = ("estimate", "conf_low", "conf_high")
        return "{} ({} to {})".format(*(rounded(row[name], row["std_error"]) for name in names))

    columns = {
        "Family": [row["family"] for row in rows],
        "AIC": each("aic"),
        "LOO": each("elpd_loo"),
        "Gap (SE)": list(map("{} ({})".format, each("elpd_difference"), each("difference_se"))),
        "Effect": [
            ", ".join(filter(None, map(row.get, ("contrast", "subgroup", "scale")))) for row in rows
        ],
        "Estimate (interval)": list(map(effect, rows)),
        "Unreliable rows": [str(row["unreliable_rows"] or "") for row in rows],
        "Warnings": [row["warnings"] for row in rows],
    }
    words = (
        "A lower AIC is better, and a higher LOO (the leave-one-out log predictive density). Both "
        "judge the fit within follow-up, and say nothing of what comes after."
    )
    blocks: list[Block] = [Heading("Survival families"), grid(columns), Paragraph(words)]
    return as_text([*blocks, *warning_blocks(document["warnings"])])
