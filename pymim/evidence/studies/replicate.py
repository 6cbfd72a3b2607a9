"""One replicate of one scenario in one engine. It depends on nothing but its task."""

from dataclasses import dataclass
from typing import Any

from pymim.api import engine
from pymim.api.prepare import read_problem
from pymim.api.scenarios import METHODS
from pymim.bridge.recorded import fingerprint
from pymim.errors import EstimationError, InputError, RError, RProcessError, naming_flags
from pymim.evidence.studies.survival_scenarios import AnyScenario, SurvivalScenario
from pymim.problem import Problem
from pymim.support.progress import hidden_progress

Row = dict[str, Any]
FIGURES = ("estimate", "variance", "conf_low", "conf_high")
_KEYS = ("scenario", "replicate", "method", "engine")
COLUMNS = (*_KEYS, *FIGURES, "synthesis", "error", "fingerprint")


@dataclass(frozen=True)
class Task:
    scenario: AnyScenario
    replicate: int
    engine: str
    seed: int

    @property
    def key(self) -> tuple[str, int, str]:
        return self.scenario.name, self.replicate, self.engine

    def problem(self) -> Problem:
        scenario = self.scenario
        index, target = scenario.generate(self.seed, self.replicate)
        return read_problem(
            scenario.formula, index, "trt", target=target, **scenario.analysis,
            M=scenario.syntheses, resamples=scenario.resamples,
            seed=scenario.analysis_seed(self.seed, self.replicate),
        )  # fmt: skip


def _in_python(problem: Problem) -> list[Row]:
    found = engine.estimate(problem)
    synthesis = {"synthesis": found.resolved.get("synthesis")}
    return [{name: getattr(e, name) for name in FIGURES} | synthesis for e in found.effects.effects]


def _in_r(problem: Problem) -> list[Row]:
    from pymim.bridge.engine import ask_r, plan_for_r, r_figures

    problem, plan = plan_for_r(problem)
    table, synthesis = ask_r("effects", problem)["effects"], plan and plan.name
    each = [r_figures(table, at) for at in range(len(table["estimate"]))]
    return [{"variance": x.pop("std_error") ** 2, **x, "synthesis": synthesis} for x in each]


def _fits(scenario: AnyScenario) -> list[tuple[tuple[str, ...], dict[str, Any]]]:
    """The rows that each fit fills, and its settings."""
    if isinstance(scenario, SurvivalScenario):
        return [(scenario.methods, {})]
    return [((method,), METHODS[method]) for method in scenario.methods]


def run_task(task: Task) -> list[Row]:
    """A row for each method. A failure that the data cause is a row too, with its reason."""
    rows, problem = [], None
    for methods, settings in _fits(task.scenario):
        row = dict.fromkeys(COLUMNS) | dict(
            zip(("scenario", "replicate", "engine"), task.key, strict=True)
        )
        try:
            # A row must not depend on which process, the command's or a worker, made it.
            with hidden_progress(), naming_flags(False):
                problem = problem or task.problem()
                row["fingerprint"] = fingerprint(problem)
                found = (_in_r if task.engine == "r" else _in_python)(
                    problem.with_settings(**settings)
                )
        except RProcessError:
            raise
        except (EstimationError, InputError, RError) as error:
            found = [{"error": f"{type(error).__name__}: {error}"}] * len(methods)
        rows += [row | own | {"method": x} for x, own in zip(methods, found, strict=True)]
    return rows
