"""The same analysis in Python and R, with a verdict."""

import os
from dataclasses import asdict, dataclass, replace
from typing import Any

from pymim import engine
from pymim.api import announce, read_problem
from pymim.bridge.authors import run_authors
from pymim.bridge.engine import Answer, ask_r, r_result
from pymim.bridge.installation import r_is_available, require_r
from pymim.bridge.request import beyond_rstanarm, checksum, tables_for_r
from pymim.crosscheck.checks import Check, identical, within_error
from pymim.crosscheck.exact import exact_checks
from pymim.crosscheck.monte_carlo import result_pairs
from pymim.crosscheck.recorded import recorded_answer
from pymim.data.files import Source
from pymim.document import SCHEMA, Documented, Folder, Text
from pymim.errors import InputError
from pymim.problem import Problem
from pymim.result import Result
from pymim.specification import specify
from pymim.studies.scenarios import PAPER_SCENARIO, example_data
from pymim.threads import one_blas_thread

DEFAULT_SEED = 1


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Documented):
    """`r` is None, and nothing has passed, where rstanarm cannot fit the model."""

    reference: str  # "live", "authors" or "recorded"
    python: Result
    r: Result | None
    checks: list[Check]
    unchecked: list[str]

    @property
    def passed(self) -> bool:
        return bool(self.checks) and all(check.passed for check in self.checks)

    @property
    def failures(self) -> list[str]:
        return [check.name for check in self.checks if not check.passed]

    def to_dict(self) -> dict[str, Any]:
        return {
            "schema": SCHEMA,
            "passed": self.passed,
            "reference": self.reference,
            "python": self.python.to_dict(),
            "r": self.r and self.r.to_dict(),
            "checks": list(map(asdict, self.checks)),
            "unchecked": self.unchecked,
        }

    def summary(self) -> str:
        from pymim.report.summary import comparison_summary

        return Text(comparison_summary(self.to_dict()))

    def save(
        self, folder: Folder, *, overwrite: bool = False, export: tuple[str, ...] = ()
    ) -> None:
        """As `Result.save`, with the checks in the report and in comparison.json."""
        from pymim.report.folder import save_result

        save_result(self.python, folder, overwrite, export, self.to_dict())


def _checksums(problem: Problem, answer: Answer) -> list[Check]:
    tables = tables_for_r(problem).items()
    return [
        identical(f"{role} checksum", checksum(columns), answer["checksums"][role][0])
        for role, columns in tables
    ]


@one_blas_thread()
def judge(python: Result, answer: Answer, reference: str, share: float = 1.0) -> Comparison:
    """Checks a Python result against R's answer. `share` is its part of the false-alarm rate."""
    problem = python.resolved_problem
    r = r_result(problem, python.estimation.plan, answer)
    r = replace(r, engine_provenance=r.engine_provenance | {"reference": reference})
    checks, unchecked = exact_checks(problem, r, answer)
    if "target_summary" in problem.tables:
        unchecked.append(
            "The building of the population from the summary: R is given Python's rows."
        )
    if problem.comparator:
        unchecked.append(
            "The reading of the published arms: R is given Python's estimate and its SE."
        )
    # Recorded data are matched by fingerprint instead, since another processor changes last digits.
    sums = _checksums(problem, answer) if reference == "live" else []
    return Comparison(
        reference,
        python,
        r,
        sums + checks + within_error(result_pairs(python, r), problem.spec.draw_count, share),
        unchecked,
    )


def live_answer(python: Result) -> Answer:
    return ask_r("fit", python.resolved_problem, evidence=True)


def default_problem(
    data_seed: int = DEFAULT_SEED,
    formula: str | None = None,
    treatment: str | None = None,
    **options: Any,
) -> Problem:
    index, target = example_data(data_seed)
    given = {name: value for name, value in options.items() if value is not None}
    defaults = {"seed": data_seed} | ({} if "target_summary" in given else {"target": target})
    return read_problem(
        formula or PAPER_SCENARIO.formula, index, treatment or "trt", **defaults | given
    )


def compare_quietly(
    formula: str | None, index: Source | None, treatment: str | None,
    authors_code: str | os.PathLike[str] | None = None, recorded: bool = False, **options: Any,
) -> Comparison:  # fmt: skip
    if options.pop("engine", None) or options.pop("draws", None) is not None:
        raise InputError(
            "A comparison runs both engines from the start. Remove `engine` and `draws`."
        )
    if recorded and (index is not None or authors_code):
        raise InputError("R's output is recorded only for the built-in example. Drop --recorded.")
    if index is None:
        recorded = recorded or not (authors_code or r_is_available())
        seed = (
            specify("", "", seed=options.get("seed")).seed
            if options.get("seed") is not None
            else DEFAULT_SEED
        )
        problem = default_problem(DEFAULT_SEED if recorded else seed, formula, treatment, **options)
    elif formula is None or treatment is None:
        raise InputError("Comparing your own data needs --formula and --treatment. Give both.")
    else:
        problem = read_problem(formula, index, treatment, **options)
    if authors_code is not None:
        python, r, answer = run_authors(problem, authors_code)
        checks = _checksums(problem, answer) + within_error(
            result_pairs(python, r), problem.spec.draw_count
        )
        return Comparison(
            "authors",
            python,
            r,
            checks,
            ["Every single stage: the authors' functions return only four numbers."],
        )
    obstacle = beyond_rstanarm(problem)
    if not (recorded or obstacle):
        require_r()
    python = engine.run_to_precision(problem, engine.run)
    if obstacle:
        return Comparison(
            "live", python, None, [], [f"The whole analysis, because it has {obstacle}."]
        )
    if recorded:
        return judge(python, recorded_answer(python.resolved_problem), "recorded")
    return judge(python, live_answer(python), "live")


def compare(
    formula: str | None = None,
    index: Source | None = None,
    treatment: str | None = None,
    target: Source | None = None,
    **options: Any,
) -> Comparison:
    """Runs one analysis in Python and in R, and checks that they agree. Arguments are those of
    `mim`.

    Without `index` it uses seeded data from the paper's mechanism, and, if R is not installed or
    `recorded` is set, R's recorded output. `authors_code` is a checkout of the authors' repository.
    """
    comparison = compare_quietly(formula, index, treatment, target=target, **options)
    announce(comparison.python.warnings)
    return comparison
