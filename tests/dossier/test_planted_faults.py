"""The planted faults still fit the source, so that scripts/plant-faults can run."""

import ast
import runpy
from pathlib import Path

from pymim.dossier.catalogue import VALIDATIONS

SCRIPT = runpy.run_path(str(Path(__file__).parent.parent.parent / "scripts" / "plant_faults.py"))


def test_each_fault_has_one_place_and_leaves_valid_python():
    faults = SCRIPT["read_faults"]()
    assert len(faults) >= 30
    for fault in faults:
        source = fault.place(SCRIPT["ROOT"]).read_text(encoding="utf-8")
        faulty = source.replace(fault.right, fault.wrong)
        assert ast.dump(ast.parse(faulty)) != ast.dump(ast.parse(source)), fault.name
        assert VALIDATIONS[fault.first].level == "quick"
