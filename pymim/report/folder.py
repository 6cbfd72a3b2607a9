"""The plots and the HTML report of one analysis, and the folder that `save` writes."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from pymim.errors import InputError, listing, opt
from pymim.estimators.base import Estimation
from pymim.report import network_plots, weight_plots
from pymim.report.blocks import Block, Heading, Paragraph, Picture, TextTable
from pymim.report.cautions import caution_blocks, is_note, note_blocks, warning_blocks
from pymim.report.decisions import decision_blocks
from pymim.report.effects import effect_blocks, precision_blocks
from pymim.report.estimand import default_title, estimand_attributes
from pymim.report.export import export
from pymim.report.figures import Plot, drawing_on, finished, rendered
from pymim.report.formats import as_html
from pymim.report.inputs import record_inputs
from pymim.report.layout import EXPORTS, RECORD, analysis_files, check_holds_no_plan
from pymim.report.methods import methods_blocks
from pymim.report.missing_outcome_plots import dropout_plot, tipping_plot, visits_plot
from pymim.report.missing_outcomes import patient_blocks
from pymim.report.network import league_blocks, study_blocks
from pymim.report.plots import PLOTS, forest_plot, subgroups_plot, sweep_plot
from pymim.report.record import Record
from pymim.report.subgroups import subgroup_blocks
from pymim.report.summary import (
    check_table,
    fact_rows,
    overlap_blocks,
    parameter_blocks,
    sensitivity_blocks,
)
from pymim.specification import check_choice
from pymim.support.atomic import whole_folder, write_whole
from pymim.support.display import Document, Folder, json_text


def _check_better(record: Record, better: str | None) -> None:
    check_choice("better", better, ("lower", "higher"))
    if better and len(record.settings.family) > 1:
        raise InputError("Several outcomes need not share a better direction. Leave out `better`.")


def _plots(result: Estimation, record: Record, better: str | None) -> dict[str, Plot]:
    beside = "" if record.network else ", beside the comparisons without adjustment"
    forest = f"The marginal effects{beside}."
    sweep = "The effect and its interval at each assumed mean. A dashed line is a tipping point."
    visits = "Each arm's adjusted mean at each visit, by least squares in the completed trials."
    tipping = (
        "The effect at each shift of the imputed outcomes. A dashed line is a tipping point, and "
        "the figures in a grid are p-values."
    )
    better = better or record.settings.better
    return {
        "forest": Plot(lambda _: forest_plot(record, better), "Effects", forest),
        "sensitivity": Plot(lambda _: sweep_plot(record), "Sensitivity", sweep),
        "subgroups": Plot(lambda _: subgroups_plot(record, better), "Effects", "The subgroups."),
        "visits": Plot(lambda x: visits_plot(x, record), "Effects", visits),
        "dropout": Plot(lambda x: dropout_plot(x, record), "Patients", "Dropout in each arm."),
        "tipping-point": Plot(lambda _: tipping_plot(record), "Sensitivity", tipping),
        **PLOTS,
        **weight_plots.PLOTS,
        **network_plots.PLOTS,
        **result.problem.trial.endpoint.plots(),
    }


def plot(result: Estimation, record: Record, kind: str, ax: Any, better: str | None) -> Figure:
    _check_better(record, better)
    if kind not in (plots := _plots(result, record, better)):
        checks = listing(name for name, each in plots.items() if each.heading == "Model checks")
        raise InputError(
            f"This outcome has no plot {kind!r}. Its plots are {listing(plots, 24)}, though not "
            f"every method has each. Those that check the model are {checks}."
        )
    with drawing_on(ax):
        return finished(plots[kind].draw(result))


def _pictures(result: Estimation, record: Record, better: str | None, heading: str) -> list[Block]:
    pictures: list[Block] = []
    for each in (x for x in _plots(result, record, better).values() if x.heading == heading):
        with contextlib.suppress(InputError):  # not every analysis has every plot
            pictures.append(Picture(rendered(finished(each.draw(result))), each.caption))
    return pictures


def _report(
    result: Estimation, record: Record, beside_r: Sequence[Block], better: str | None
) -> list[Block]:
    provenance = record.provenance
    facts = fact_rows(record)
    pictures = partial(_pictures, result, record, better)
    sensitivity, about_data = sensitivity_blocks(record), ("Trial", "Target", "Weights", "Overlap")
    versions = provenance["versions"] | provenance.get("r", {}) | provenance.get("authors_code", {})
    files = [
        (role, f"{Path(x['path']).name}, SHA-256 {x['sha256']}")
        for role, x in provenance["inputs"].items()
    ]
    return [
        Heading("Estimand"),
        Paragraph(record.estimand),
        TextTable([], estimand_attributes(result.problem)),
        *caution_blocks(record.warnings),
        Heading("Effects"),
        *effect_blocks(record, plain=True),
        *record.sections.further_blocks(record),
        *league_blocks(record, as_square=True),
        *decision_blocks(record),
        *subgroup_blocks(record),
        *pictures("Effects"),
        *([Heading("Sensitivity"), *sensitivity, *pictures("Sensitivity")] if sensitivity else []),
        Heading("Methods"),
        *methods_blocks(record, result.problem.target.shapes),
        Heading("Data"),
        TextTable([], [row for row in facts if row[0] in about_data]),
        *patient_blocks(record),
        *note_blocks(record.warnings),
        *pictures("Patients"),
        *overlap_blocks(record),
        *pictures("Data"),
        Heading("Model checks"),
        check_table(record),
        *study_blocks(record),
        *pictures("Model checks"),
        *([Heading("Python beside R"), *beside_r] if beside_r else []),
        Heading("Diagnostics"),
        *warning_blocks(x for x in record.warnings if not is_note(x.code)),
        TextTable([], [row for row in facts if row[0] not in about_data]),
        *precision_blocks(record),
        *parameter_blocks(record),
        *pictures("Diagnostics"),
        Heading("Provenance"),
        TextTable([], [*files, *versions.items()]),
    ]


def save_result(
    result: Estimation,
    record: Record,
    destination: Folder,
    overwrite: bool,
    exports: tuple[str, ...],
    comparison: tuple[Document, list[Block]] | None = None,
    *,
    title: str | None = None,
    better: str | None = None,
    moved_to: Path | None = None,
) -> Document:
    """Returns the record as written. Its paths are relative to `moved_to`, if the folder will be
    moved there. `comparison` is a comparison with R, as JSON and as a section of the report."""
    exports = (exports,) if isinstance(exports, str) else exports
    for name in exports:
        check_choice("export", name, tuple(EXPORTS))
    _check_better(record, better)
    folder = Path(destination).expanduser()
    check_holds_no_plan(folder)
    read = {table.path for table in result.problem.tables.values()}
    owned = analysis_files(folder, exports)
    if clash := [name for name in owned if (folder / name).resolve() in read]:
        raise InputError(
            f"{folder / clash[0]} is an input, and saving there would replace it. Choose another "
            f"{opt.out}."
        )
    with whole_folder(folder, owned, overwrite) as staging:
        inputs = record_inputs(result, record, moved_to or folder, staging)
        record = replace(record, provenance=record.provenance | {"inputs": inputs})
        document = record.to_dict()
        tables = [
            f"{name}.csv" for name in ("curves", "distribution", "league") if document.get(name)
        ]
        for name in dict.fromkeys(("effects.csv", "means.csv", *tables, *exports)):
            what = EXPORTS.get(name, Path(name).stem)
            export(result, record, what, staging / name, False, moved_to or folder)
        blocks = _report(result, record, comparison[1] if comparison else [], better)
        write_whole(
            staging / "report.html", as_html(title or default_title(result.problem), blocks)
        )
        if comparison:
            write_whole(staging / "comparison.json", json_text(comparison[0]))
        write_whole(staging / RECORD, json_text(document))
    return document
