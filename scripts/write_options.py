"""Writes what must be static text from pymim/options.py: the typed keywords, which editors read,
and the reference's table."""

import re
import subprocess
import sys
from pathlib import Path

from pymim.endpoints.registry import registered_names
from pymim.estimators.registry import ESTIMATORS
from pymim.options import (
    HEADINGS,
    OPTIONS,
    PAIR_FORMS,
    SUBSTITUTES,
    TABLES,
    Option,
    flag_of,
    help_of,
)

ROOT = Path(__file__).resolve().parent.parent
KEYWORDS, REFERENCE = ROOT / "pymim" / "api" / "keywords.py", ROOT / "docs" / "reference.md"
_TYPES = {
    "text": "str",
    "condition": "str",
    **dict.fromkeys(("label", "names", "times"), "Label | Sequence[Label | None]"),
    "labels": "Label | Sequence[Label]",
    "interval": "Sequence[float]",
    "whole": "int",
    "real": "float",
    "switch": "bool",
    "prior": "str | Prior",
    **dict.fromkeys(PAIR_FORMS, "Mapping[str, Any]"),
    "table": "Source",
    "path": "str | os.PathLike[str]",
}
_POSITIONAL = {"formula", "treatment", "target"}
_NOT_FIRST_STAGE = {
    *(TABLES.keys() - {"subjects", "intercurrent"}), *SUBSTITUTES,
    "method", "engine", "resamples", "target_mcse", "strata", "balance", "balance_arms",
    "alternative", "model_weights", "unmeasured", "null",
    "study_id", "target_study", "shared_modifiers", "times",
    *(name for name, option in OPTIONS.items() if option.heading == "Tests" and name != "better"),
    *(name for name, option in OPTIONS.items() if option.heading == "Indirect comparison"),
}  # fmt: skip
_SYNTHESIS = {
    "synthesis", "synthesis_size", "scale", "horizon", "seed", "target_subset", "target_table",
    "target_measurement_error",
    *(name for name, option in OPTIONS.items() if option.heading == "Target"),
}  # fmt: skip
# Each function's keywords, as (the class that they extend, all their names).
_CLASSES = {
    "SynthesisOptions": (None, _SYNTHESIS),
    "FirstStageOptions": (None, OPTIONS.keys() - _NOT_FIRST_STAGE),
    "_SharedOptions": ("FirstStageOptions", OPTIONS.keys() - {"method", "engine", *SUBSTITUTES}),
    "CompareOptions": ("_SharedOptions", OPTIONS.keys() - {"engine", "draws"}),
    "GcompOptions": ("_SharedOptions", OPTIONS.keys() - {"method"}),
    "AnalysisOptions": ("GcompOptions", OPTIONS.keys()),
}
_HEAD = '''"""The options as typed keywords, written by scripts/write-options from options.py."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

from pymim.models.priors import Prior
from pymim.reading.files import Source

Label: TypeAlias = str | float | bool
'''


_DOCSTRING = '''    """The options of `mim`, for type checkers and editors.

    Examples
    --------
    >>> options: pymim.AnalysisOptions = {"scale": "rd", "method": "delta"}
    >>> pymim.mim("y ~ trt + x1", pymim.example_data()[0], "trt", **options).effect.scale
    'rd'
    """'''


def _type(name: str, option: Option) -> str:
    if name in registered_names():
        return f"Literal{registered_names()[name]} | Sequence[str]"
    if option.form == "choice":
        return f"Literal{list(option.choices or ESTIMATORS)}"
    return _TYPES[option.form]


def keywords_text() -> str:
    lines = [_HEAD]
    for title, (parent, names) in _CLASSES.items():
        lines.append(f"class {title}({parent or 'TypedDict'}, total=False):")
        if title == "AnalysisOptions":
            lines.append(_DOCSTRING)
        own = set(names) - _POSITIONAL - set(_CLASSES[parent][1] if parent else ())
        for name, option in OPTIONS.items():
            spellings = filter(None, [name, option.alias]) if name in own else ()
            lines += [f"    {spelling}: {_type(name, option)} | None" for spelling in spellings]
    formatter = [sys.executable, "-m", "ruff", "format", "--stdin-filename", str(KEYWORDS)]
    return subprocess.check_output(formatter, input="\n".join(lines), text=True, cwd=ROOT)


def reference_text() -> str:
    lines = ["<!-- options -->", "| Flag | Meaning |", "|---|---|"]
    for heading in HEADINGS:
        lines.append(f"| **{heading}** | |")
        for name, option in OPTIONS.items():
            if option.heading == heading:
                usage = f"`{flag_of(name)} {option.metavar}".strip().replace("|", r"\|") + "`"
                alias = f", or `-{option.alias}`" if option.alias else ""
                lines.append(f"| {usage}{alias} | {help_of(option)} |")
    table, page = "\n".join([*lines, "<!-- end -->"]), REFERENCE.read_text(encoding="utf-8")
    return re.sub("<!-- options -->.*<!-- end -->", lambda _: table, page, flags=re.S)


if __name__ == "__main__":
    KEYWORDS.write_text(keywords_text(), encoding="utf-8")
    REFERENCE.write_text(reference_text(), encoding="utf-8")
