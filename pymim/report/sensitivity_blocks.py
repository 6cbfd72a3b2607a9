"""The parts of a report on how far its result depends on assumptions."""

from collections.abc import Iterator

from pymim.report.blocks import Block, Paragraph, grid, number
from pymim.report.fit_blocks import estimate_columns, null_words, p_text
from pymim.support.display import Document


def _which(rows: list[Document]) -> dict[str, list[str]]:
    names = ("contrast", "outcome", "subgroup", "scale")
    varied = [name for name in names if name == "contrast" or len({row[name] for row in rows}) > 1]
    return {"Effect": [", ".join(str(row[name]) for name in varied) for row in rows]}


def _figures(rows: list[Document], document: Document) -> dict[str, list[str]]:
    columns = estimate_columns(rows, document["settings"]["conf_level"])
    return _which(rows) | {
        name: x for name, x in columns.items() if name not in ("Plug-in", "MC error")
    }


def _models(document: Document) -> Iterator[Block]:
    if rows := document["models"]:
        has_families = len({row["family"] for row in rows}) > 1
        names = [f"{x['model']}. " + f"{x['family']}: " * has_families + x["formula"] for x in rows]
        weights = [f"{row['weight']:.3f}" for row in rows]
        yield grid({"Model": names, "Weight": weights} | _figures(rows, document))


def _sweep(document: Document) -> Iterator[Block]:
    rows = sorted(document["sensitivity"], key=lambda row: row["value"])
    if not rows:
        return
    name, null = rows[0]["measure"], "no effect"
    if document["settings"]["null"] is not None:
        null = null_words(document)
    yield grid(
        {f"Assumed {name}": [number(row["value"]) for row in rows]} | _figures(rows, document)
    )
    values, estimates = ({row[key] for row in rows} for key in ("value", "estimate"))
    if len(values) > 1 and len(estimates) <= len(rows) / len(values):
        yield Paragraph(
            f"The analysis does not use the {name}, so these rows say nothing of its influence."
        )
        return
    points = [
        f"for {row['contrast']} at about {number(row['value'], 3)}"
        for row in document["tipping_points"]
    ]
    yield Paragraph(
        f"Tipping point: an end of the interval reaches {null} {', and '.join(points)}."
        if points
        else f"There is no tipping point among these means: no end of an interval crosses {null}."
    )


def _robustness(document: Document) -> Iterator[Block]:
    if rows := document["robustness"]:
        headers = {
            "bias_to_null": "Bias that explains it",
            "bias_to_overturn": "Bias that overturns it",
            "e_value": "E-value",
            "e_value_interval": "Of the interval",
        }
        null = (
            "no effect"
            if document["settings"]["null"] is None
            else null_words(document, in_brief=True)
        )
        test = {f"p against {null}": [p_text(row["p_value"]) for row in rows]}
        figures = {title: [number(row[name], 3) for row in rows] for name, title in headers.items()}
        yield grid(_which(rows) | test | figures)


def sensitivity_blocks(document: Document) -> list[Block]:
    return [*_models(document), *_sweep(document), *_robustness(document)]


def sensitivity_sentences(document: Document) -> Iterator[str]:
    settings = document["settings"]
    if settings["alternative"]:
        weights = "their posterior probabilities, from equal prior ones"
        if settings["model_weights"] == "stacking":
            weights = "stacking weights from leave-one-out cross-validation"
        yield (
            f"That model was averaged with {'; '.join(settings['alternative'])}: each draw took "
            f"its model at random, by {weights}. The model checks are of the heaviest model, and "
            "the parameters of the first."
        )
    for name, values in settings["unmeasured"].items():
        yield (
            f"The target lacks {name}, which was filled in from its regression on the other "
            f"covariates in the trial, and moved to each mean of {values.replace(',', ', ')}. The "
            "main result assumes the first."
        )
    if any(row["e_value"] for row in document["robustness"]):
        yield (
            "E-values (VanderWeele and Ding) are the risk ratio that an omitted covariate would "
            "need, with both study and outcome, to move the estimate or its interval to the null."
        )
