"""Subgroup analyses: the analysis again for each column, crossed with the treatment."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymim.errors import InputError, opt, refuse_unsupported
from pymim.estimands.effects import Effect, JointTest
from pymim.estimators.base import Estimation
from pymim.estimators.registry import estimator_of
from pymim.models.regression import Outcome
from pymim.options import main_shift
from pymim.populations.target import Target
from pymim.problem import Problem
from pymim.reading.expressions.syntax import Name, call, deparse
from pymim.reading.expressions.values import Factor, Logical, as_factor, distinct_count
from pymim.reading.formula import substitute
from pymim.specification import Specification
from pymim.support.serialization import inline


@dataclass(frozen=True)
class SubgroupEffect:
    """The effect in one subgroup, with the trial's patients and observed events there, by arm."""

    column: str
    n: dict[str, int]
    events: dict[str, int] | None
    interaction_p_value: float | None
    effect: Effect = inline()


@dataclass(frozen=True)
class SubgroupArm:
    """The trial's patients in one arm and one subgroup of `by`, and their events."""

    arm: str
    subgroup: str
    n: int
    events: int | None


@dataclass(frozen=True)
class TargetSubgroup:
    subgroup: str
    share: float  # of the target


def _crossed_formula(problem: Problem, name: str) -> str:
    """Numeric codes become a factor, in any term that they already have too."""
    trial, spec = problem.trial, problem.first_stage.given
    if name == trial.treatment or name in trial.formula.response_columns:
        raise InputError(f"{opt.subgroups} must name baseline covariates, and not {name!r}.")
    column, left = trial.table.column(name, []), spec.formula[: spec.formula.index("~")].strip()
    variables, factor = trial.formula.variables, call("factor", Name(name))
    is_plain = isinstance(column, Factor | Logical) or distinct_count(column) == 2
    term = Name(name) if is_plain and factor not in variables else factor
    coded = (call(x, Name(trial.treatment)) for x in ("factor", "as.factor"))
    arm = next((x for x in coded if x in variables), Name(trial.treatment))
    right = substitute(trial.formula.right_side, {Name(name): term})
    return f"{left} ~ {deparse(call('+', right, call('*', arm, term)))}"


def with_subgroups(problem: Problem, read: Callable[[Specification], Problem]) -> Problem:
    """Read and check the analysis for each column of `subgroups`."""
    spec, problems = problem.first_stage.given, []
    if not spec.subgroups:
        return problem
    conflicts = {
        opt.method(spec.method): estimator_of(spec).uses_weights,
        opt.by: spec.by,
        opt.alternative: spec.alternative,
        opt.unmeasured: spec.unmeasured,
        opt.engine("r"): spec.engine == "r",
        "an indirect comparison": problem.comparison,
        "several scales or outcomes": len(problem.trial.endpoint.scales) > 1,
    }
    refuse_unsupported(opt.subgroups, conflicts)
    shift = tuple((arm, (main_shift(x),)) for arm, x in spec.shift)
    alone = replace(
        spec, subgroups=(), margin=None, multiplicity="none", shift=shift, target_mcse=None,
        horizon=problem.spec.horizon, synthesis="auto", synthesis_size=None,
    )  # fmt: skip
    if spec.variance == "ye":  # which is only for a whole trial
        alone = replace(alone, variance="robust", target_uncertainty=True)
    for name in dict.fromkeys(spec.subgroups):
        try:
            problems.append(read(replace(alone, formula=_crossed_formula(problem, name), by=name)))
        except InputError as error:
            raise InputError(f"In the subgroups of {name!r}: {error}") from error
        if len(problems[-1].target.groups) < 2:
            raise InputError(
                f"{name!r} has one value in the target. Remove it from {opt.subgroups}."
            )
    return replace(problem, subgroups=tuple(problems))


def _counts(
    problem: Problem, level: str, outcome: Outcome
) -> tuple[dict[str, int], dict[str, int] | None]:
    """By arm, the trial's patients in one subgroup, and their observed events."""
    trial, name = problem.trial, str(problem.spec.by)
    column = trial.columns[name] if name in trial.columns else trial.table.column(name, [], True)
    is_member = as_factor(column).recoded([level]).codes == 0
    rows = np.arange(len(trial.table)) if problem.spec.imputes_outcomes else trial.fitted
    arms = {label: is_member & (trial.arm == at) for at, label in enumerate(trial.arms)}
    sizes = {label: int(own[rows].sum()) for label, own in arms.items()}
    if (events := outcome.family.events(outcome.y)) is None:
        return sizes, None
    return sizes, {label: int(events[own[trial.fitted]].sum()) for label, own in arms.items()}


def subgroup_effects(estimation: Estimation, test: JointTest | None) -> Iterator[SubgroupEffect]:
    problem = estimation.problem
    measures = itertools.cycle(problem.estimand.measures)
    for effect, measure in zip(estimation.effects.effects, measures, strict=False):
        counts = _counts(problem, str(effect.subgroup), measure.outcome)
        yield SubgroupEffect(str(problem.spec.by), *counts, test.p_value if test else None, effect)


def subgroup_arms(problem: Problem) -> Iterator[SubgroupArm]:
    """For `by`. A column of an external target counts only if the model has it too, since the
    trial's column of that name may otherwise be coded differently."""
    trial, name = problem.trial, problem.spec.by
    if name in trial.columns or (name and problem.target.trial_rows is not None):
        for level in (str(group.label) for group in problem.target.groups):
            sizes, events = _counts(problem, level, problem.estimand.measures[0].outcome)
            for arm, size in sizes.items():
                yield SubgroupArm(arm, level, size, events[arm] if events else None)


def target_subgroups(target: Target) -> Iterator[TargetSubgroup]:
    weights = np.ones(len(target)) if target.weights is None else target.weights
    for group in target.groups:
        if group.label is not None:
            yield TargetSubgroup(group.label, float(weights[group.rows].sum() / weights.sum()))
