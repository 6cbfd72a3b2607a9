"""Regenerates the recorded R results in validation/recorded/, with live R."""

import json
from pathlib import Path

import click
import pandas as pd

from pymim import engine
from pymim.bridge.engine import r_versions
from pymim.crosscheck import recorded as comparison
from pymim.crosscheck.compare import default_problem, live_answer
from pymim.provenance import software
from pymim.records.atomic import write_whole
from pymim.studies import recorded as studies
from pymim.studies.replicate import COLUMNS
from pymim.studies.run import DEFAULT_SEED, simulate

REPLICATES = {"main": 100, "appendix": 50}


@click.command()
@click.argument("what", type=click.Choice(["compare", "studies"]))
@click.option("--work", default="build/record-r", help="Where the studies are kept, to resume.")
def main(what: str, work: str) -> None:
    """The comparison takes half a minute, and the studies three CPU-hours."""
    about = {
        "note": "Recorded output of real R.",
        "command": f"scripts/record-r {what}",
        "r": r_versions(),
        "python": software(),
        "seed": DEFAULT_SEED,
    }
    if what == "compare":
        python = engine.run(default_problem())
        write_whole(
            comparison.RECORDING,
            comparison.pack(python.resolved_problem, live_answer(python), about),
        )
        return
    tables = [
        simulate(study, replicates=count, engine="r", out=Path(work, study)).replicates
        for study, count in REPLICATES.items()
    ]
    write_whole(studies.TABLE, pd.concat(tables)[list(COLUMNS)].to_csv(index=False))
    write_whole(studies.ABOUT, json.dumps(about | {"replicates": REPLICATES}, indent=2) + "\n")


if __name__ == "__main__":
    main()
