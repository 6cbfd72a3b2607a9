"""A stand-alone R script that repeats an analysis: r_reference, the data, and one call."""

import re
from typing import Any

import numpy as np

from pymim.bridge import request
from pymim.bridge.installation import UTF8_LOCALES
from pymim.estimators.base import Estimation
from pymim.estimators.registry import estimator_of
from pymim.reading.expressions.syntax import deparse
from pymim.reading.expressions.values import Column, Dates, Factor, Logical
from pymim.support.resources import r_reference_files
from pymim.version import __version__

_PER_LINE = 5


def _string(text: str) -> str:
    """Anything but plain ASCII is escaped, so that no label can end its string."""
    return (
        '"'
        + "".join(c if " " <= c <= "~" and c not in '"\\' else f"\\U{{{ord(c):x}}}" for c in text)
        + '"'
    )


def _vector(items: list[str]) -> str:
    lines = (", ".join(items[at : at + _PER_LINE]) for at in range(0, len(items), _PER_LINE))
    return "c(" + ",\n    ".join(lines) + ")"


def _literal(value: Any) -> str:
    if isinstance(value, dict):
        items = ",\n  ".join(map(_literal, value.values()))
        return f"setNames(list({items}), {_literal(tuple(value))})"
    if isinstance(value, tuple | np.ndarray):
        return _vector(list(map(_literal, value)))
    if isinstance(value, str):
        return _string(value)
    if value != value:
        return "NA"
    return str(value).upper() if isinstance(value, bool) else repr(float(value)).removesuffix(".0")


def _column(column: Column) -> str:
    if isinstance(column, Factor):
        levels = f"1:{len(column.levels)}, {_literal(column.levels)}"
        return (
            f"factor({_literal(column.codes + 1)}, {levels}, ordered = "
            f"{_literal(bool(column.ordered))})"
        )
    if isinstance(column, Dates):
        values = _literal(column.values)
        return f'.POSIXct({values}, "UTC")' if column.timed else f".Date({values})"
    if isinstance(column, Logical):
        return f"as.logical({_literal(column.values)})"
    return _literal(column)


def locale_lines(is_needed: bool) -> list[str]:
    """Outside UTF-8, R would respell a name beyond ASCII, and fail to match it with its column."""
    lacking = '!l10n_info()[["UTF-8"]]'
    lines = [
        f"for (locale in {_literal(UTF8_LOCALES)})",
        f'  if ({lacking}) suppressWarnings(Sys.setlocale("LC_CTYPE", locale))',
    ]
    if is_needed:
        message = "These names and labels need a UTF-8 locale. Install one, such as en_US.UTF-8."
        lines.append(f"if ({lacking}) stop({_string(message)})")
    return lines


def r_script(result: Estimation) -> str:
    problem = result.resolved_problem
    request.check_r_can_run(problem)
    data = []
    for role, columns in request.tables_for_r(problem).items():
        rows = len(problem.target if role == "target" else problem.trial.fitted)
        data.append(f"{role} <- data.frame(row.names = seq_len({rows}))")
        data += [
            f"{role}[[{_string(name)}]] <- {_column(column)}" for name, column in columns.items()
        ]
    arguments = {
        "formula": f"as.formula({_string(deparse(request.formula_tree(problem)))})",
        "index": "index",
        "target": "target",
        "arms": _column(problem.trial.arm_values),
    }
    if balance := request.balance_tree(problem):
        arguments["balance"] = f"as.formula({_string(deparse(balance))})"
    arguments |= {name: _literal(value) for name, value in request.r_settings(problem).items()}
    call = ",\n".join(f"  {name} = {value}" for name, value in arguments.items())
    escaped = re.findall(r"\\U\{(\w+)\}", "".join([*data, call]))
    theirs = {
        name: np.array([getattr(e, name) for e in result.reported.effects])
        for name in ("estimate", "variance", "conf_low", "conf_high")
    }
    lines = [
        f"# Written by pymim {__version__}. Run it with Rscript; it needs rstanarm and boot.",
        "# It holds the patient rows that the analysis used, so guard it as you guard the data.",
        "library(splines)",
        'Sys.setenv(TZ = "UTC")',
        *locale_lines(any(int(point, 16) > 127 for point in escaped)),
        'if (capabilities("ICU")) icuSetCollate(locale = "en_US")\n',
        *(file.read_text(encoding="utf-8") for file in r_reference_files()),
        "# The data ----\n",
        *data,
        "\n# The analysis ----\n",
        f"analysis <- specify_analysis(\n{call})",
        f"result <- {estimator_of(problem.spec).r_function}(analysis)",
        "result$effects <- reported_effects(result, analysis)",
        'cat("R gives (a row for each subgroup and active arm):\\n")',
        'print(result$effects[c("estimate", "variance", "conf_low", "conf_high")], digits = 7)',
        'cat("pymim gave, and R should agree to Monte Carlo error:\\n")',
        f"print(as.data.frame({_literal(theirs)}), digits = 7)",
    ]
    if (published := request.published_effect(problem)) is not None:
        numbers = ", ".join(map(_literal, published.values()))
        lines += [
            'cat("The indirect comparison in R:\\n")',
            f"print(indirect_comparison(result$effects, {numbers}, analysis$conf_level))",
        ]
    return "\n".join(lines) + "\n"
