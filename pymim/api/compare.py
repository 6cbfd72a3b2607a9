"""The same analysis in Python and R, with a verdict."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Unpack

from pymim import limits
from pymim.api import engine
from pymim.api.keywords import CompareOptions
from pymim.api.prepare import prepare, read_problem
from pymim.api.result import Result
from pymim.api.scenarios import PAPER_SCENARIO, example_data
from pymim.api.signatures import the_trial, with_options
from pymim.bridge.checks import Check, identical, monte_carlo_multiple, staged, within_error
from pymim.bridge.engine import Answer, ask_r, r_estimation, r_provenance
from pymim.bridge.installation import r_is_available, require_r
from pymim.bridge.other_models import (
    UNCHECKED_IN_AVERAGING,
    ask_stan_gamm4,
    averaging_checks,
    check_comparable,
    smooth_effect_checks,
    unchecked_with_smooths,
)
from pymim.bridge.posterior_checks import ask_with_draws
from pymim.bridge.recorded import recorded_answer
from pymim.bridge.request import beyond_rstanarm, checksum, tables_for_r
from pymim.bridge.stage_checks import STAGES, check_stages, result_pairs
from pymim.errors import EstimationError, InputError, announce, opt
from pymim.estimators.bayesian import BayesianEstimation, MimEstimation
from pymim.estimators.model_averaging import single_model
from pymim.estimators.registry import draw_count, estimator_of
from pymim.models.design import refuse_with_smooths
from pymim.problem import Problem
from pymim.reading.files import Source
from pymim.report.blocks import Block, Heading, Paragraph, TextTable, as_text, warning_blocks
from pymim.report.comparison import comparison_blocks
from pymim.report.summary import fact_rows
from pymim.specification import check_choice, specify
from pymim.support.display import SEE_SUMMARY, Card, Document, Documented, Folder, Text
from pymim.support.resources import tolerances
from pymim.support.threads import one_blas_thread

DEFAULT_SEED = 1


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Documented):
    """One analysis in both engines, as returned by `compare`.

    If rstanarm cannot fit the model, `r` holds R's later stages, run on Python's draws.

    Examples
    --------
    >>> comparison = pymim.compare(recorded=True)
    >>> comparison.reference, comparison.failures
    ('recorded', [])
    """

    reference: str  # "live", "authors" or "recorded"
    python: Result
    r: Result | None
    checks: list[Check]
    unchecked: list[str]
    json_fields = ("passed", "reference", "python", "r", "checks", "unchecked")

    @property
    def passed(self) -> bool:
        return bool(self.checks) and all(check.passed for check in self.checks)

    @property
    def failures(self) -> list[str]:
        return [check.name for check in self.checks if not check.passed]

    def _card(self) -> Card:
        counts = f"{len(self.checks) - len(self.failures)} of {len(self.checks)} passed"
        rows = [("Checks", counts), ("Reference", self.reference)]
        if self.unchecked:
            rows.append(("Not checked", str(len(self.unchecked))))
        rows += [("Failed", name) for name in self.failures]
        return Card(
            f"Comparison with R: {'passed' if self.passed else 'not passed'}", rows, SEE_SUMMARY
        )

    @property
    def _blocks(self) -> list[Block]:
        r = self.r.record if self.r else None
        return comparison_blocks(self.python.record, r, self.reference, self.checks, self.unchecked)

    def summary(self) -> str:
        """Every check, and the verdict, as text."""
        record = self.python.record
        facts = TextTable([], fact_rows(record))
        start: list[Block] = [Heading("Python beside R"), Paragraph(record.estimand), facts]
        return Text(as_text([*start, *warning_blocks(record.warnings), *self._blocks]))

    @property
    def for_report(self) -> tuple[Document, list[Block]]:
        return self.to_dict(), self._blocks

    def save(
        self, folder: Folder, *, overwrite: bool = False, export: tuple[str, ...] = ()
    ) -> None:
        """As `Result.save`, with the checks in the report and in comparison.json."""
        from pymim.report.folder import save_result

        save_result(
            self.python.estimation, self.python.record, folder, overwrite, export, self.for_report
        )


def _checksums(problem: Problem, answer: Answer) -> list[Check]:
    tables = tables_for_r(problem).items()
    checks = [
        identical(f"{role} checksum", checksum(columns), answer["checksums"][role][0])
        for role, columns in tables
    ]
    return staged("Data", checks)


@one_blas_thread()
def judge(python: Result, answer: Answer, reference: str, share: float = 1.0) -> Comparison:
    """Checks a Python result against R's answer. `share` is its part of the false-alarm rate."""
    ours, problem = python.estimation, python.estimation.resolved_problem
    counterpart = problem.trial.endpoint.r_counterpart()
    reading = staged("Data", counterpart.reading_checks(problem, answer["evidence"]))
    if not all(check.passed for check in reading):
        unchecked = ["Every later stage, since the engines read the outcome differently."]
        return Comparison(reference, python, None, reading, unchecked)
    theirs = r_estimation(
        problem, ours.design if isinstance(ours, MimEstimation) else None, answer, ours
    )
    r = engine.assemble(theirs, r_provenance(answer) | {"reference": reference})
    found = check_stages(ours, theirs, answer)
    unchecked = found.unchecked
    if python.overall or python.population:
        overall = "overall effect and the test of interaction"
        beside = overall if python.overall else "population's interval"
        unchecked.append(f"The {beside}, which R does not work out here.")
    if isinstance(ours, BayesianEstimation) and (obstacle := beyond_rstanarm(problem)):
        unchecked.append(
            f"The draws against an independent fit, because the analysis has {obstacle}. R checked "
            "their density, and ran the later stages on them."
        )
    if "target_summary" in problem.tables:
        unchecked.append(
            "The simulation of the population from the summary: R is given Python's rows."
        )
    if problem.measured_target:
        unchecked.append(
            "The filling in of the unmeasured covariate, and its later means: R is given Python's "
            "rows at the first."
        )
    if problem.comparison:
        unchecked.append(
            "The reading of the published results: R is given Python's figures, or its patients."
        )
    # Recorded data are matched by fingerprint instead, since another processor changes last digits.
    sums = _checksums(problem, answer) if reference == "live" else []
    checks = sums + reading + found.checks
    checks += within_error(found.pairs, draw_count(problem.spec), share)
    checks.sort(key=lambda check: STAGES.index(check.stage))
    return Comparison(reference, python, r, checks, unchecked)


def live_answer(python: Result) -> Answer:
    if beyond_rstanarm(python.problem):
        return ask_with_draws(python.estimation)
    return ask_r("fit", python.estimation.resolved_problem, evidence=True)


def _against_stan_gamm4(problem: Problem) -> Comparison:
    check_comparable(problem)
    python = engine.run_to_precision(problem, engine.run)
    answer = ask_stan_gamm4(python.problem)
    checks = _checksums(problem, answer) + smooth_effect_checks(python.estimation, answer)
    unchecked = unchecked_with_smooths(problem, answer)
    return Comparison("live", python, None, checks, unchecked)


def _each_model_against_r(python: Result) -> Comparison:
    """Each model is compared alone, and then their averaging."""
    checks, models = averaging_checks(python.estimation, python.averaged), python.averaged
    unchecked = list(UNCHECKED_IN_AVERAGING)
    for number, model in enumerate(models, 1):
        spec = single_model(model.estimation.problem)
        alone = _against_live_r(prepare(model.estimation.problem.inputs, spec), 1 / len(models))
        checks += [replace(x, name=f"model {number}: {x.name}") for x in alone.checks]
        unchecked += alone.unchecked
    checks.sort(key=lambda check: STAGES.index(check.stage))
    return Comparison("live", python, None, checks, list(dict.fromkeys(unchecked)))


def _against_live_r(problem: Problem, share: float = 1.0) -> Comparison:
    require_r()
    if problem.trial.formula.smooths:
        return _against_stan_gamm4(problem)
    python = engine.run_to_precision(problem, engine.run)
    if problem.alternatives:
        return _each_model_against_r(python)
    return judge(python, live_answer(python), "live", share)


def _against_authors(problem: Problem, code: str | os.PathLike[str]) -> Comparison:
    python, r, answer = engine.run_authors(problem, code)
    pairs = within_error(result_pairs(python.estimation, r.estimation), draw_count(problem.spec))
    unchecked = ["Every single stage: the authors' functions return only four numbers."]
    checks = _checksums(problem, answer) + pairs
    return Comparison("authors", python, r, checks, unchecked)


def _precisely(problem: Problem, run: Callable[[Problem], Comparison]) -> Comparison:
    """R runs again only if its error proves larger than forecast, never because a check failed."""
    problem = forecast_draws(problem)
    while True:
        comparison = run(problem)
        if comparison.r is None:
            return comparison
        count = sum(check.kind == "monte-carlo" for check in comparison.checks)
        tolerance = variance_tolerance(comparison.python, comparison.r, count)
        raised = with_more_draws(comparison.python.problem, tolerance)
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
    check_choice("precision", precision, PRECISIONS)
    if precision == "high":
        if recorded:
            raise InputError(
                f"R's output is recorded only at standard precision. Remove {opt.recorded}."
            )
        require_r()
    if options.pop("engine", None) or options.pop("draws", None) is not None:
        raise InputError(
            "A comparison runs both engines from the start. Remove `engine` and `draws`."
        )
    if recorded and (index is not None or authors_code):
        raise InputError(
            f"R's output is recorded only for the built-in example. Remove {opt.recorded}."
        )
    if index is None:
        recorded = recorded or not (authors_code or r_is_available())
        seed = DEFAULT_SEED
        if options.get("seed") is not None:
            seed = specify("", "", seed=options["seed"]).seed
        problem = default_problem(DEFAULT_SEED if recorded else seed, formula, treatment, **options)
    elif formula is None:
        raise InputError(
            f"Comparing your own data needs {opt.formula} and {opt.treatment}. Give both."
        )
    else:
        problem = read_problem(formula, index, treatment or "", **options)
    if recorded or precision == "high":
        what = "R's recorded output" if recorded else opt.precision("high")
        refuse_with_smooths(
            problem.trial.formula, what, "Compare with live R at standard precision"
        )
    if problem.alternatives and (recorded or authors_code or precision == "high"):
        raise InputError(f"{opt.alternative} is compared only with live R, at standard precision.")
    if recorded:
        python = engine.run_to_precision(problem, engine.run)
        return judge(python, recorded_answer(python.estimation.resolved_problem), "recorded")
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
    """Run one analysis in Python and in R, and check that they agree.

    Without `index`, it uses seeded data from the paper's simulation.

    Parameters
    ----------
    {common options}
    recorded : bool
        For the default data, use R's recorded output. That is automatic if R is not installed.
    precision : {"standard", "high"}
        "high" raises the number of draws until a variance's tolerance is 10% of it or less.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> pymim.compare(recorded=True).passed
    True

    {other options}
    """
    trial = the_trial(index, data)
    comparison = compare_quietly(
        formula, trial, treatment, target=target, recorded=recorded, precision=precision, **options
    )
    announce(comparison.python.warnings)
    return comparison


PRECISIONS = ("standard", "high")
_HEADROOM = 1.2  # in draws, since the forecast is itself an estimate


def variance_tolerance(python: Result, r: Result, checks: int) -> float:
    """The widest, relative to its variance."""
    multiple = monte_carlo_multiple(checks, draw_count(python.problem.spec))
    return max(
        multiple * math.hypot(ours.variance_mcse, theirs.variance_mcse) / theirs.variance
        for ours, theirs in zip(python.effects, r.effects, strict=True)
    )


def with_more_draws(problem: Problem, tolerance: float) -> Problem | None:
    """Enough to bring this tolerance to the goal; None if it is there."""
    spec, goal = problem.spec, tolerances()["monte_carlo"]["high_precision"]
    name = estimator_of(spec).draw_count_option(spec.variance)
    if tolerance <= goal or name is None:
        return None
    needed = 100 * math.ceil(draw_count(spec) * (tolerance / goal) ** 2 * _HEADROOM / 100)
    if needed > limits.SYNTHESES:
        raise EstimationError(
            f"High precision would need {needed:,} {name}, past the limit of {limits.SYNTHESES:,}. "
            f"Use {opt.precision('standard')}."
        )
    return problem.with_settings(**{name: needed})


def forecast_draws(problem: Problem) -> Problem:
    """Python runs first, since it is cheap, and R's error is taken to be as large."""
    while True:
        pilot = engine.run(problem)
        checks = 2 * len(problem.first_stage.parameter_names) + 4 * len(pilot.effects) + 6
        raised = with_more_draws(problem, variance_tolerance(pilot, pilot, checks))
        if raised is None:
            return problem
        problem = raised
