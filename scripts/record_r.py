"""Regenerates the recorded R results in validation/recorded/, with live R."""

import json
from typing import Any

import click
import pandas as pd

from pymim.api import engine
from pymim.api.compare import default_problem
from pymim.api.judging import answer_to_record
from pymim.api.provenance import software
from pymim.api.scenarios import STUDIES
from pymim.bridge import recorded as comparison
from pymim.bridge.engine import r_versions
from pymim.evidence.studies import simulate as studies
from pymim.evidence.studies.replicate import COLUMNS, Row, Task, run_task
from pymim.evidence.studies.simulate import DEFAULT_SEED
from pymim.support.atomic import write_whole
from pymim.support.progress import progress_bar
from pymim.support.workers import run_tasks

REPLICATES = {"appendix": 50, "main": 100}


def earlier_rows(about: dict[str, Any]) -> list[Row]:
    if studies.about_recording()["r"] != about["r"]:
        raise click.ClickException("The recording is from another R. Leave out --extend.")
    scenarios = tuple(scenario for study in REPLICATES for scenario in STUDIES[study])
    return studies.recorded_rows(scenarios, max(REPLICATES.values()), DEFAULT_SEED)


def save_studies(rows: list[Row], about: dict[str, Any]) -> None:
    table = pd.DataFrame(rows, columns=list(COLUMNS))
    write_whole(studies.TABLE, table.sort_values(list(COLUMNS[:3])).to_csv(index=False))
    write_whole(studies.ABOUT, json.dumps(about, indent=2) + "\n")


def record_studies(rows: list[Row], about: dict[str, Any]) -> None:
    done = {(row["scenario"], row["replicate"]) for row in rows}
    tasks = [
        Task(scenario, replicate, "r", DEFAULT_SEED)
        for study, count in REPLICATES.items()
        for replicate in range(1, count + 1)
        for scenario in STUDIES[study]
        if (scenario.name, replicate) not in done
    ]
    with progress_bar("Recording", len(tasks)) as advance:
        for finished in run_tasks(run_task, tasks):
            rows += finished
            save_studies(rows, about)
            advance(1)


@click.command()
@click.argument("what", type=click.Choice(["compare", "studies"]))
@click.option("--extend", is_flag=True, help="Keep the recorded replicates, and add the rest.")
def main(what: str, extend: bool) -> None:
    """The comparison takes a minute. The studies take 3 to 7 CPU-hours, and are saved as they
    come."""
    about = {
        "note": "Recorded output of real R.",
        "command": f"scripts/record-r {what}",
        "r": r_versions(),
        "python": software(),
        "seed": DEFAULT_SEED,
    }
    if what == "studies":
        record_studies(earlier_rows(about) if extend else [], about)
        return
    python = engine.run(default_problem())
    packed = comparison.pack(python.estimation.resolved_problem, answer_to_record(python), about)
    write_whole(comparison.RECORDING, packed)


if __name__ == "__main__":
    main()
