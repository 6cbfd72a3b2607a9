"""The same analysis in Python and R, with a verdict."""

import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Literal, Unpack

from pymim import draw_counts, engine
from pymim.api.keywords import CompareOptions
from pymim.api.result import Result
from pymim.api.signatures import the_trial, with_options
from pymim.api.whole_analysis import announce
from pymim.bridge.authors import run_authors
from pymim.bridge.installation import r_is_available, require_r
from pymim.bridge.r_engine import Answer, ask_r, r_result
from pymim.bridge.request import beyond_rstanarm, checksum, tables_for_r
from pymim.bridge.witness import ask_witness
from pymim.crosscheck import precision as precisions
from pymim.crosscheck import smooth_checks
from pymim.crosscheck.averaging_checks import UNCHECKED, averaging_checks
from pymim.crosscheck.checks import Check, identical, staged, within_error
from pymim.crosscheck.monte_carlo import result_pairs
from pymim.crosscheck.recorded_answer import recorded_answer
from pymim.crosscheck.stage_checks import STAGES, check_stages
from pymim.crosscheck.timed_checks import reading_checks
from pymim.engine import read_problem
from pymim.errors import InputError
from pymim.estimators.alternatives import single_model
from pymim.estimators.methods import draw_count
from pymim.evidence.studies.scenarios import PAPER_SCENARIO, example_data
from pymim.models.design import refuse_with_smooths
from pymim.problem import Problem, prepare
from pymim.reading.files import Source
from pymim.results.findings import Findings
from pymim.specification import check_choice, specify
from pymim.support.display import SCHEMA, SEE_SUMMARY, Card, Documented, Folder, Text
from pymim.support.threads import one_blas_thread

DEFAULT_SEED = 1


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Documented):
    """Where rstanarm cannot fit the model, `r` is R's later stages on Python's draws."""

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

    def _card(self) -> Card:
        counts = f"{len(self.checks) - len(self.failures)} of {len(self.checks)} passed"
        rows = [("Checks", counts), ("Reference", self.reference)]
        rows += [("Not checked", str(len(self.unchecked)))] * bool(self.unchecked)
        rows += [("Failed", name) for name in self.failures]
        return Card(
            f"Comparison with R: {'passed' if self.passed else 'not passed'}", rows, SEE_SUMMARY
        )

    def summary(self) -> str:
        from pymim.report.comparison_blocks import comparison_summary

        return Text(comparison_summary(self.to_dict()))

    def save(
        self, folder: Folder, *, overwrite: bool = False, export: tuple[str, ...] = ()
    ) -> None:
        """As `Result.save`, with the checks in the report and in comparison.json."""
        from pymim.report.folder import save_result

        save_result(self.python, folder, overwrite, export, self.to_dict())


def _checksums(problem: Problem, answer: Answer) -> list[Check]:
    tables = tables_for_r(problem).items()
    checks = [
        identical(f"{role} checksum", checksum(columns), answer["checksums"][role][0])
        for role, columns in tables
    ]
    return staged("Data", checks)


@one_blas_thread()
def judge(python: Findings, answer: Answer, reference: str, share: float = 1.0) -> Comparison:
    """Checks a Python result against R's answer. `share` is its part of the false-alarm rate."""
    problem, reading = python.resolved_problem, []
    if problem.trial.grid:
        reading = staged("Data", reading_checks(problem, answer["evidence"]["reading"]))
        if not all(check.passed for check in reading):
            unchecked = ["Every later stage, since the engines read the outcome differently."]
            return Comparison(reference, Result.of(python), None, reading, unchecked)
    r = r_result(problem, python.estimation.plan, answer, python.estimation.posterior)
    r = replace(r, engine_provenance=r.engine_provenance | {"reference": reference})
    found = check_stages(python, r, answer)
    unchecked = found.unchecked
    if python.estimation.posterior and (obstacle := beyond_rstanarm(problem)):
        unchecked.append(
            f"The draws against an independent fit, because the analysis has {obstacle}. R checked "
            "their density, and ran the later stages on them."
        )
    if "target_summary" in problem.tables:
        unchecked.append(
            "The building of the population from the summary: R is given Python's rows."
        )
    if problem.lacking:
        unchecked.append(
            "The filling in of the unmeasured covariate, and its later means: R is given Python's "
            "rows at the first."
        )
    if problem.comparator:
        unchecked.append(
            "The reading of the published results: R is given Python's figures, or its patients."
        )
    # Recorded data are matched by fingerprint instead, since another processor changes last digits.
    sums = _checksums(problem, answer) if reference == "live" else []
    checks = sums + reading + found.checks
    checks += within_error(found.pairs, draw_count(problem.spec), share)
    checks.sort(key=lambda check: STAGES.index(check.stage))
    return Comparison(reference, Result.of(python), Result.of(r), checks, unchecked)


def live_answer(python: Findings) -> Answer:
    if beyond_rstanarm(python.problem):
        return ask_witness(python)
    return ask_r("fit", python.resolved_problem, evidence=True)


def _against_stan_gamm4(problem: Problem) -> Comparison:
    smooth_checks.check_comparable(problem)
    python = draw_counts.run_to_precision(problem, engine.run)
    answer = smooth_checks.ask_stan_gamm4(python.problem)
    checks = _checksums(problem, answer) + smooth_checks.effect_checks(python, answer)
    unchecked = smooth_checks.unchecked_with_smooths(problem, answer)
    return Comparison("live", Result.of(python), None, checks, unchecked)


def _each_model_against_r(python: Findings) -> Comparison:
    """Each model is compared alone, and then their averaging."""
    checks, unchecked, models = averaging_checks(python), list(UNCHECKED), python.estimation.models
    for number, model in enumerate(models, 1):
        spec = single_model(model.problem)
        alone = _against_live_r(prepare(model.problem.inputs, spec), 1 / len(models))
        checks += [replace(x, name=f"model {number}: {x.name}") for x in alone.checks]
        unchecked += alone.unchecked
    checks.sort(key=lambda check: STAGES.index(check.stage))
    return Comparison("live", Result.of(python), None, checks, list(dict.fromkeys(unchecked)))


def _against_live_r(problem: Problem, share: float = 1.0) -> Comparison:
    require_r()
    if problem.trial.formula.smooths:
        return _against_stan_gamm4(problem)
    python = draw_counts.run_to_precision(problem, engine.run)
    if problem.alternatives:
        return _each_model_against_r(python)
    return judge(python, live_answer(python), "live", share)


def _against_authors(problem: Problem, code: str | os.PathLike[str]) -> Comparison:
    python, r, answer = run_authors(problem, code)
    pairs = within_error(result_pairs(python, r), draw_count(problem.spec))
    unchecked = ["Every single stage: the authors' functions return only four numbers."]
    checks = _checksums(problem, answer) + pairs
    return Comparison("authors", Result.of(python), Result.of(r), checks, unchecked)


def _precisely(problem: Problem, run: Callable[[Problem], Comparison]) -> Comparison:
    """R runs again only if its error proves larger than forecast, never because a check failed."""
    problem = precisions.forecast_draws(problem)
    while True:
        comparison = run(problem)
        if comparison.r is None:
            return comparison
        count = sum(check.kind == "monte-carlo" for check in comparison.checks)
        tolerance = precisions.variance_tolerance(comparison.python, comparison.r, count)
        raised = precisions.with_more_draws(comparison.python.problem, tolerance)
        if raised is None or not comparison.passed:
            return comparison
        problem = raised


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
    authors_code: str | os.PathLike[str] | None = None, recorded: bool = False,
    precision: str | None = None, **options: Any,
) -> Comparison:  # fmt: skip
    check_choice("precision", precision, precisions.PRECISIONS)
    if precision == "high":
        if recorded:
            raise InputError("R's output is recorded only at standard precision. Drop --recorded.")
        require_r()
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
    elif formula is None or not (treatment or options.get("unanchored")):
        raise InputError("Comparing your own data needs --formula and --treatment. Give both.")
    else:
        problem = read_problem(formula, index, treatment or "", **options)
    if recorded or precision == "high":
        what = "R's recorded output" if recorded else "--precision high"
        refuse_with_smooths(
            problem.trial.formula, what, "Compare with live R at standard precision"
        )
    if problem.alternatives and (recorded or authors_code or precision == "high"):
        raise InputError("--alternative is compared only with live R, at standard precision.")
    if recorded:
        python = draw_counts.run_to_precision(problem, engine.run)
        return judge(python, recorded_answer(python.resolved_problem), "recorded")
    run = _against_live_r if authors_code is None else partial(_against_authors, code=authors_code)
    return _precisely(problem, run) if precision == "high" else run(problem)


@with_options(CompareOptions)
def compare(
    formula: str | None = None,
    index: Source | None = None,
    treatment: str | None = None,
    target: Source | None = None,
    *,
    data: Source = None,
    recorded: bool = False,
    precision: Literal["standard", "high"] | None = None,
    **options: Unpack[CompareOptions],
) -> Comparison:
    """Runs one analysis in Python and in R, and checks that they agree.

    Without `index` it uses seeded data from the paper's mechanism, and, if R is not installed or
    `recorded` is set, R's recorded output. `authors_code` is a checkout of the authors' repository.
    `precision="high"` raises the draws until a variance's tolerance is 10% of it or less.
    """
    comparison = compare_quietly(
        formula,
        the_trial(index, data),
        treatment,
        target=target,
        recorded=recorded,
        precision=precision,
        **options,
    )
    announce(comparison.python.warnings)
    return comparison
