"""One replicate of one scenario in one engine. It depends on nothing but its task."""

from dataclasses import dataclass
from typing import Any

from pymim import engine
from pymim.api import read_problem
from pymim.crosscheck.fingerprint import fingerprint
from pymim.errors import EstimationError, InputError, RError, RProcessError
from pymim.problem import Problem
from pymim.progress import hidden_progress
from pymim.studies.scenarios import METHODS, Scenario

Row = dict[str, Any]
FIGURES = ("estimate", "variance", "conf_low", "conf_high")
COLUMNS = (
    "scenario",
    "replicate",
    "method",
    "engine",
    *FIGURES,
    "synthesis",
    "error",
    "fingerprint",
)


@dataclass(frozen=True)
class Task:
    scenario: Scenario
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
            scenario.formula, index, "trt", target=target, family="binomial",
            M=scenario.syntheses, resamples=scenario.resamples,
            seed=scenario.analysis_seed(self.seed, self.replicate),
        )  # fmt: skip


def _in_python(problem: Problem) -> Row:
    result = engine.run(problem)
    return {name: getattr(result, name) for name in FIGURES} | {
        "synthesis": result.settings["synthesis"]
    }


def _in_r(problem: Problem) -> Row:
    from pymim.bridge.engine import ask_r, plan_for_r, r_figures

    problem, plan = plan_for_r(problem)
    figures = r_figures(ask_r("effects", problem)["effects"], 0)
    return {"variance": figures.pop("std_error") ** 2, **figures, "synthesis": plan and plan.design}


def run_task(task: Task) -> list[Row]:
    """A row a method. A failure that the data cause is a row too, with its reason."""
    rows, problem = [], None
    for method in task.scenario.methods:
        row = dict.fromkeys(COLUMNS) | dict(
            zip(("scenario", "replicate", "engine"), task.key, strict=True)
        )
        try:
            problem = problem or task.problem()
            row["fingerprint"] = fingerprint(problem)
            with hidden_progress():
                row |= (_in_r if task.engine == "r" else _in_python)(
                    problem.with_settings(**METHODS[method])
                )
        except RProcessError:
            raise
        except (EstimationError, InputError, RError) as error:
            row["error"] = f"{type(error).__name__}: {error}"
        rows.append(row | {"method": method})
    return rows
