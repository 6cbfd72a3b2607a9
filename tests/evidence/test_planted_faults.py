"""The planted faults still fit the code. scripts/plant-faults shows that each is caught."""

import runpy
import subprocess
import sys
from pathlib import Path

from pymim.evidence.dossier.catalogue import VALIDATIONS
from pymim.evidence.dossier.validation import Validation

ROOT = Path(__file__).parent.parent.parent
SCRIPT = runpy.run_path(str(ROOT / "scripts" / "plant_faults.py"))


def test_each_has_its_place_and_names_nothing_undefined(tmp_path):
    for number, fault in enumerate(SCRIPT["read_faults"]()):
        assert fault.first in VALIDATIONS
        (tmp_path / f"fault_{number}.py").write_text(fault.planted(ROOT)[1], encoding="utf-8")
    ruff = [sys.executable, "-m", "ruff", "check", "--isolated", "--no-cache", "--select", "F821"]
    done = subprocess.run(
        [*ruff, "--target-version", "py311", tmp_path], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout


def test_a_crash_is_not_a_catch(monkeypatch):
    monkeypatch.setitem(VALIDATIONS, "broken", Validation("broken", lambda context: 1 / 0, "It"))
    assert SCRIPT["in_dossier"]("broken", hasty=True).startswith(SCRIPT["CRASHED"])
