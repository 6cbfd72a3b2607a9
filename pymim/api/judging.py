"""Checks a result against R: the data, then each stage, then every figure that is reported."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import cast

from pymim.api import engine
from pymim.api.comparison import Comparison
from pymim.api.result import Result
from pymim.bridge.checks import Check, Pair, identical, staged, within_error
from pymim.bridge.data_checks import data_checks, given_raw
from pymim.bridge.engine import Answer, ask_r, r_estimation, r_provenance
from pymim.bridge.figures import as_json, ask_r_for_figures
from pymim.bridge.imputation import add_imputation_checks, ask_for_completed_trials
from pymim.bridge.ledger import LedgerEntry, account, nothing_checked
from pymim.bridge.other_models import (
    UNCHECKED_IN_AVERAGING,
    ask_stan_gamm4,
    averaging_checks,
    smooth_effect_checks,
    unchecked_with_smooths,
)
from pymim.bridge.population_checks import simulated_population_checks, whole_target_check
from pymim.bridge.posterior_checks import ask_with_draws
from pymim.bridge.request import beyond_rstanarm, checksum, tables_for_r
from pymim.bridge.sources import ask_r_to_prepare
from pymim.bridge.stage_checks import STAGES, Gathered, check_stages, result_pairs
from pymim.endpoints.survival.extrapolation import times_from_zero
from pymim.estimators.base import Estimation
from pymim.estimators.bayesian import BayesianEstimation, MimEstimation
from pymim.estimators.completed_trials import CompletedEstimation
from pymim.estimators.network import NetworkEstimation
from pymim.estimators.registry import draw_count
from pymim.problem import Problem
from pymim.reading.expressions.syntax import calls
from pymim.report.printed_checks import overlaid, printed_checks
from pymim.stages.pool import pool
from pymim.support.resources import tolerances
from pymim.support.threads import one_blas_thread

_RECONSTRUCTED = "The reconstruction of patients from the published curve. R is given Python's."


def _passed(checks: Sequence[Check]) -> bool:
    return all(check.passed for check in checks)


def _checksums(problem: Problem, answer: Answer) -> list[Check]:
    """That the rows which both engines prepared alike are those that R then analysed."""
    checks = [
        identical(f"{role} checksum", checksum(columns), answer["checksums"][role][0])
        for role, columns in tables_for_r(problem).items()
    ]
    return staged("Data", checks)


def _unchecked_inputs(problem: Problem, prepared: Answer) -> Iterator[str]:
    for name, reason in given_raw(problem, prepared).items():
        yield f"The reading of {name}, because {reason}. R was given its raw, unfiltered columns."
    if "target_summary" in problem.tables:
        yield "The shapes of the simulated population, beyond the statistics that were published."
    if calls(problem.spec.formula, "rcs"):
        yield "The knots of rcs(). R is given Python's."
    if problem.measured_target:
        yield "The filling in of the unmeasured covariate. R is given Python's rows."


def _figures_in_r(result: Result, answer: Answer) -> Answer:
    return ask_r_for_figures(result.estimation, result.whole_target, result.to_dict(), answer)


def _add_report(found: Gathered, result: Result, answer: Answer) -> list[LedgerEntry]:
    """Checks every figure of the result, and then the text of its tables."""
    problem, document, prepared = result.problem, result.to_dict(), answer["prepared"]
    worked_out = answer.get("figures") or _figures_in_r(result, answer)
    theirs, beyond = as_json(worked_out["figures"]), dict(worked_out["beyond"])
    counts = as_json({role: prepared[role]["counts"] for role in ("index", "target")})
    theirs["data"] = overlaid(counts, theirs.get("data"))
    if counted := prepared["index"]["visit_counts"]:
        theirs["visits"] = overlaid(as_json(counted), theirs.get("visits"))
    if "subgroups" in answer:
        theirs["subgroups"] = answer["subgroups"]
    if priors := answer.get("evidence", {}).get("priors"):
        pairs = (x for part in priors for x in zip(part["location"], part["scale"], strict=True))
        theirs["priors"] = [{"location": location, "scale": scale} for location, scale in pairs]
    elif "priors" not in theirs:
        beyond.setdefault("priors", "The authors' functions do not return their priors.")
    if "comparator_curve" in problem.tables:
        beyond["comparator.arms"] = _RECONSTRUCTED
    counterpart = problem.trial.endpoint.r_counterpart()
    theirs |= counterpart.further_figures(result.estimation, worked_out, found)
    rule = counterpart.tolerance
    checks, ledger = account(document, theirs, beyond, rule)
    found.add("Report", checks)
    if _passed(checks):  # a wrong figure would only fail again
        tolerance = tolerances()["exact"][rule]
        found.add("Report", printed_checks(result.record, overlaid(document, theirs), tolerance))
    if problem.spec.is_network:
        return ledger
    if rows := theirs.get("summary_fit"):
        statistics, correlations = problem.target.summary_fit, worked_out["correlations"]
        found.add("Data", simulated_population_checks(statistics, rows, correlations))
    if result.whole_target and worked_out["overall_means"] is not None:
        found.add(
            "Report", [whole_target_check(result.whole_target, worked_out["overall_means"], rule)]
        )
    return ledger


@one_blas_thread()
def _compared(
    python: Result,
    answer: Answer,
    stages: Callable[[], tuple[Result | None, Gathered]],
    reference: str = "live",
    share: float = 1.0,
) -> Comparison:
    """`stages` gives R's result and the checks of the method. `share` is this comparison's part of
    the false-alarm rate."""
    problem, prepared = python.estimation.resolved_problem, answer["prepared"]
    data, raw = data_checks(problem, prepared), list(given_raw(problem, prepared))
    if _passed(data) and "evidence" in answer:
        counterpart = problem.trial.endpoint.r_counterpart()
        data += staged("Data", counterpart.reading_checks(problem, answer["evidence"]))
    if not _passed(data):
        reason = "Every later stage, since the engines do not have the same data."
        ledger = nothing_checked(python.to_dict(), reason)
        return Comparison(reference, python, None, data, [reason], ledger, raw)
    r, found = stages()
    # R's recorded figures are those of its own draws, so Python reports on those.
    reported = _report_of(r.estimation) if r and reference == "recorded" else python
    ledger = _add_report(found, reported, answer)
    checks = data + found.checks + within_error(found.pairs, draw_count(problem.spec), share)
    checks.sort(key=lambda check: STAGES.index(check.stage))
    unchecked = [*_unchecked_inputs(problem, prepared), *found.unchecked]
    return Comparison(reference, python, r, checks, list(dict.fromkeys(unchecked)), ledger, raw)


def _report_of(r: Estimation) -> Result:
    """Python's own pooling and report of R's analyses."""
    assert isinstance(r, MimEstimation)
    spec = r.problem.spec
    effects = pool(r.analyses, spec.pooling, spec.conf_level, spec.seed)
    return engine.assemble(replace(r, effects=effects, notices=()))


def _r_estimation(python: Result, answer: Answer) -> Estimation:
    ours = python.estimation
    design = ours.design if isinstance(ours, MimEstimation) else None
    return r_estimation(ours.resolved_problem, design, answer, ours)


def _prepared_and(python: Result, analyse: Callable[[], Answer]) -> Answer:
    """R analyses the data only if it has prepared them as Python did."""
    prepared = ask_r_to_prepare(python.problem)
    analysed = analyse() if _passed(data_checks(python.problem, prepared)) else {}
    return analysed | {"prepared": prepared}


def live_answer(python: Result) -> Answer:
    ours = python.estimation
    if isinstance(ours, CompletedEstimation):
        return _prepared_and(python, lambda: ask_for_completed_trials(ours))
    if beyond_rstanarm(python.problem):
        return _prepared_and(python, lambda: ask_with_draws(ours))
    return _prepared_and(python, lambda: ask_r("fit", ours.resolved_problem, evidence=True))


def answer_to_record(python: Result) -> Answer:
    """With all that a comparison would ask of R later."""
    answer = live_answer(python)
    return answer | {"figures": _figures_in_r(_report_of(_r_estimation(python, answer)), answer)}


def judge(python: Result, answer: Answer, reference: str, share: float = 1.0) -> Comparison:
    """Checks a Python result against R's answer."""

    def stages() -> tuple[Result, Gathered]:
        ours, theirs = python.estimation, _r_estimation(python, answer)
        found, problem = check_stages(ours, theirs, answer), ours.resolved_problem
        if ours.imputations:
            add_imputation_checks(found, ours)
        if isinstance(ours, BayesianEstimation) and (obstacle := beyond_rstanarm(problem)):
            found.unchecked.append(
                f"The draws against an independent fit, because the analysis has {obstacle}. R "
                "checked their density, and ran the later stages on them."
            )
        # Recorded data are matched by fingerprint, since another processor changes last digits.
        if reference == "live":
            found.add("Data", _checksums(problem, answer))
        return engine.assemble(theirs, r_provenance(answer) | {"reference": reference}), found

    return _compared(python, answer, stages, reference, share)


def judge_with_subgroups(python: Result) -> Comparison:
    """Each column's analysis is compared as one of its own, and gives R's rows of the table."""
    share, checks, rows = 1 / (1 + len(python.subgroup_results)), [], []
    for own in python.subgroup_results:
        answer = live_answer(own)
        if "evidence" in answer:
            answer["figures"] = _figures_in_r(own, answer)
            rows += as_json(answer["figures"]["subgroups"])
        prefix = f"subgroups of {own.problem.spec.by}"
        checks += [
            replace(x, name=f"{prefix}: {x.name}") for x in judge(own, answer, "live", share).checks
        ]
    whole = judge(python, live_answer(python) | {"subgroups": rows}, "live", share)
    checks = sorted(whole.checks + checks, key=lambda check: STAGES.index(check.stage))
    return replace(whole, checks=checks)


def judge_network(python: Result) -> Comparison:
    from pymim.bridge.network import ask_r_about_network, network_stages

    found = cast(NetworkEstimation, python.estimation)
    times = times_from_zero(python.problem) if python.problem.spec.times else None
    answer = _prepared_and(python, lambda: {"figures": ask_r_about_network(found, times)})
    return _compared(python, answer, lambda: (None, network_stages(found, answer["figures"])))


def judge_with_smooths(python: Result) -> Comparison:
    answer = _prepared_and(python, lambda: ask_stan_gamm4(python.problem))

    def stages() -> tuple[None, Gathered]:
        checks = _checksums(python.problem, answer) + smooth_effect_checks(
            python.estimation, answer
        )
        return None, Gathered(checks, [], unchecked_with_smooths(answer))

    return _compared(python, answer, stages)


def judge_averaging(python: Result, alone: Sequence[Comparison]) -> Comparison:
    """`alone` has the comparison of each model by itself."""

    def stages() -> tuple[None, Gathered]:
        checks, unchecked = averaging_checks(python.estimation, python.averaged), []
        for number, model in enumerate(alone, 1):
            checks += [replace(x, name=f"model {number}: {x.name}") for x in model.checks]
            unchecked += model.unchecked
        return None, Gathered(checks, [], [*UNCHECKED_IN_AVERAGING, *unchecked])

    return _compared(python, _prepared_and(python, dict), stages)


def judge_against_authors(python: Result, r: Result, answer: Answer) -> Comparison:
    pairs: list[Pair] = result_pairs(python.estimation, r.estimation)
    unchecked = ["Every single stage: the authors' functions return only four numbers."]
    found = Gathered(_checksums(python.problem, answer), pairs, unchecked)
    return _compared(python, _prepared_and(python, lambda: answer), lambda: (r, found), "authors")
