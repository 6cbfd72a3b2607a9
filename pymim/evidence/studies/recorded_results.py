"""R's recorded results for the paper's studies, which serve machines without R."""

import json
from typing import Any

import pandas as pd

from pymim.api.scenarios import STUDIES
from pymim.bridge.recorded import fingerprint, same_data
from pymim.errors import InputError, MissingComponentError
from pymim.evidence.studies.replicate import Row, Task
from pymim.evidence.studies.survival_scenarios import AnyScenario
from pymim.support.resources import resource

TABLE = resource("validation") / "recorded" / "studies.csv"
ABOUT = TABLE.with_suffix(".json")


def about_recording() -> dict[str, Any]:
    return json.loads(ABOUT.read_text(encoding="utf-8"))


def recorded_rows(scenarios: tuple[AnyScenario, ...], replicates: int, seed: int) -> list[Row]:
    """As many of the replicates as were recorded, each checked against today's data."""
    recorded_seed = about_recording()["seed"]
    if seed != recorded_seed or not set(scenarios) <= {*STUDIES["main"], *STUDIES["appendix"]}:
        raise MissingComponentError(
            "R's results are recorded only for the main and appendix studies at seed "
            f"{recorded_seed}. Anything else needs live R: see `pymim doctor`."
        )
    table = pd.read_csv(TABLE)
    by_name = {scenario.name: scenario for scenario in scenarios}
    table = table[table["scenario"].isin(list(by_name)) & (table["replicate"] <= replicates)]
    rows: list[Any] = table.astype(object).where(table.notna(), None).to_dict("records")
    for name, replicate, stored in {
        (r["scenario"], r["replicate"], r["fingerprint"]) for r in rows
    }:
        if not same_data(fingerprint(Task(by_name[name], replicate, "r", seed).problem()), stored):
            raise InputError(
                f"Replicate {replicate} of {name!r} is not the data set that R's recorded result "
                "was made from. Reinstall pymim, or record again with scripts/record-r."
            )
    return rows
