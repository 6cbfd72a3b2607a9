"""One replicate of one scenario in one engine. It depends on nothing but its task."""

from dataclasses import dataclass
from typing import Any

from pymim import engine
from pymim.bridge.fingerprint import fingerprint
from pymim.engine import read_problem
from pymim.errors import EstimationError, InputError, RError, RProcessError, naming_flags
from pymim.problem import Problem
from pymim.studies.scenarios import METHODS, Scenario
from pymim.support.progress import hidden_progress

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
    from pymim.bridge.r_engine import ask_r, plan_for_r, r_figures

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
            # A row must not depend on which process, the command's or a worker, made it.
            with hidden_progress(), naming_flags(False):
                problem = problem or task.problem()
                row["fingerprint"] = fingerprint(problem)
                row |= (_in_r if task.engine == "r" else _in_python)(
                    problem.with_settings(**METHODS[method])
                )
        except RProcessError:
            raise
        except (EstimationError, InputError, RError) as error:
            row["error"] = f"{type(error).__name__}: {error}"
        rows.append(row | {"method": method})
    return rows
