"""R's recorded answer for the default comparison, which serves machines without R."""

import gzip
import json
import math
from typing import Any

import numpy as np

from pymim.bridge.engine import Answer
from pymim.bridge.installation import find_installation
from pymim.bridge.request import r_settings, tables_for_r
from pymim.errors import InputError, MissingComponentError, opt
from pymim.problem import Problem
from pymim.reading.expressions.values import raw
from pymim.support.resources import resource

RECORDING = resource("validation") / "recorded" / "compare.json.gz"


def _question(problem: Problem) -> dict[str, Any]:
    """What R was asked. Its seed is left out: Python's run is independent of it anyway."""
    settings = {name: value for name, value in r_settings(problem).items() if name != "seed"}
    return settings | {
        "columns": problem.first_stage.parameter_names,
        "arms": list(problem.trial.arms),
        "method": problem.spec.method,
        "indirect": problem.comparison is not None,
    }


def pack(problem: Problem, answer: Answer, about: dict[str, Any]) -> bytes:
    document = about | {
        "question": _question(problem),
        "fingerprint": fingerprint(problem),
        "answer": answer,
    }
    text = json.dumps(
        document, default=lambda array: {"array": array.tolist()}, separators=(",", ":")
    )
    return gzip.compress(text.encode(), mtime=0)


def recorded_answer(problem: Problem) -> Answer:
    def revive(item: dict[str, Any]) -> Any:
        return np.array(item["array"], dtype=float) if set(item) == {"array"} else item

    document = json.loads(gzip.decompress(RECORDING.read_bytes()), object_hook=revive)
    if json.loads(json.dumps(_question(problem), default=str)) != document["question"]:
        raise MissingComponentError(
            "R's output is recorded only for the default settings. "
            f"{find_installation().problem or f'Remove {opt.recorded}.'}"
        )
    if not same_data(fingerprint(problem), document["fingerprint"]):
        raise InputError(
            "These data are not those that R's recorded output was made from. Reinstall pymim, or "
            "record again with scripts/record-r."
        )
    return document["answer"]


# Rounding differs between processors by about 1e-15 per cell. A changed cell moves the sum by its
# change.
_TOLERANCE = 1e-7


def fingerprint(problem: Problem) -> float:
    """Identifies a data set on any machine: a sum of all cells, with weights between 1 and 3."""
    columns = [raw(c) for table in tables_for_r(problem).values() for c in table.values()]
    cells = np.concatenate(columns).astype(float)
    return math.fsum(cells * (2 + np.sin(np.arange(len(cells)))))


def same_data(first: float, second: float) -> bool:
    return abs(first - second) <= _TOLERANCE
