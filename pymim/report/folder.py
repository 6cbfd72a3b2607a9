"""What `--out` writes."""

import contextlib
from pathlib import Path

from pymim.errors import InputError
from pymim.records.inputs import record_inputs
from pymim.records.layout import ANALYSIS_FILES, EXPORTS, RECORD, check_holds_no_plan
from pymim.report import fit_blocks
from pymim.report.blocks import Block, Grid, Heading, Paragraph, Picture
from pymim.report.cautions import caution_blocks
from pymim.report.comparison_blocks import comparison_blocks
from pymim.report.export import export
from pymim.report.facts import fact_rows
from pymim.report.figures import rendered
from pymim.report.forest_labels import check_better
from pymim.report.html import as_html
from pymim.report.methods_text import methods_paragraph
from pymim.report.plots import PLOTS, plot
from pymim.report.population_blocks import overlap_blocks
from pymim.report.sensitivity_blocks import sensitivity_blocks
from pymim.results.estimand import default_title, estimand_attributes
from pymim.results.findings import Findings
from pymim.specification import check_choice
from pymim.support.atomic import whole_folder, write_whole
from pymim.support.display import Document, Folder, json_text


def _pictures(result: Findings, *kinds: str, better: str | None = None) -> list[Block]:
    pictures: list[Block] = []
    for kind in kinds:
        with contextlib.suppress(InputError):  # not every analysis has every plot
            pictures.append(Picture(rendered(plot(result, kind, better=better)), PLOTS[kind][1]))
    return pictures


def _report(
    result: Findings, document: Document, comparison: Document | None, better: str | None
) -> list[Block]:
    provenance, facts = document["provenance"], fact_rows(document)
    doubts = sensitivity_blocks(document)
    about_data = ("Trial", "Target", "Weights", "Overlap")
    versions = provenance["versions"] | provenance.get("r", {}) | provenance.get("authors_code", {})
    files = [
        (role, f"{Path(file['path']).name}, SHA-256 {file['sha256']}")
        for role, file in provenance["inputs"].items()
    ]
    document = document | {"shapes": result.problem.target.shapes}
    return [
        Heading("Estimand"),
        Paragraph(document["estimand"]),
        Grid([], estimand_attributes(result.problem)),
        *caution_blocks(document["warnings"]),
        Heading("Effects"),
        *fit_blocks.effect_blocks(document, plain=True),
        *_pictures(result, "forest", "curves", "hazard-ratio", better=better),
        *([Heading("Sensitivity"), *doubts, *_pictures(result, "sensitivity")] if doubts else []),
        Heading("Methods"),
        methods_paragraph(document),
        Heading("Data"),
        Grid([], [row for row in facts if row[0] in about_data]),
        *overlap_blocks(document),
        *_pictures(result, "overlap", "weights"),
        Heading("Model checks"),
        *fit_blocks.check_blocks(document),
        *_pictures(result, "kaplan-meier", "proportional-hazards", "residuals", "ppc"),
        *([Heading("Python beside R"), *comparison_blocks(comparison)] if comparison else []),
        Heading("Diagnostics"),
        *fit_blocks.warning_blocks(document["warnings"]),
        Grid([], [row for row in facts if row[0] not in about_data]),
        *fit_blocks.precision_blocks(document),
        *fit_blocks.parameter_blocks(document),
        *_pictures(result, "posterior", "trace"),
        Heading("Provenance"),
        Grid([], [*files, *versions.items()]),
    ]


def save_result(
    result: Findings,
    destination: Folder,
    overwrite: bool,
    exports: tuple[str, ...],
    comparison: Document | None = None,
    *,
    title: str | None = None,
    better: str | None = None,
    moved_to: Path | None = None,
) -> Document:
    """Gives the record as written. Its paths are relative to `moved_to`, if the folder will be."""
    exports = (exports,) if isinstance(exports, str) else exports
    for name in exports:
        check_choice("export", name, tuple(EXPORTS))
    check_better(result, better)
    folder, document = Path(destination).expanduser(), result.to_dict()
    check_holds_no_plan(folder)
    read = {table.path for table in result.problem.tables.values()}
    if clash := [name for name in ANALYSIS_FILES if (folder / name).resolve() in read]:
        raise InputError(
            f"{folder / clash[0]} is an input, and saving there would replace it. Choose another "
            "--out."
        )
    with whole_folder(folder, ANALYSIS_FILES, overwrite) as staging:
        document["provenance"] = document["provenance"] | {
            "inputs": record_inputs(result, moved_to or folder, staging)
        }
        curves = ["curves.csv"] if document["curves"] else []
        for name in dict.fromkeys(("effects.csv", "means.csv", *curves, *exports)):
            export(result, EXPORTS.get(name, Path(name).stem), staging / name, overwrite=False)
        page = as_html(
            title or default_title(result.problem), _report(result, document, comparison, better)
        )
        write_whole(staging / "report.html", page)
        if comparison:
            write_whole(staging / "comparison.json", json_text(comparison))
        write_whole(staging / RECORD, json_text(document))
    return document
