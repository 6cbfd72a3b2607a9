"""How far the target's effect moves when squares and interactions with treatment are added.

The move is one Newton step from the fit, which is the refit itself in a linear model, and exists
where the refit would be separated. Its error is from the two fits' influence functions.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymim.errors import Notice, PymimError, opt
from pymim.estimands.effects import critical_value
from pymim.estimators.checks.fit import EffectFit
from pymim.estimators.linearization import linearize
from pymim.models.first_stage import regressions_of
from pymim.models.model_check import ModelCheck, judged, not_run
from pymim.models.regression import Regression
from pymim.problem import Problem
from pymim.reading.expressions.syntax import Name, Node, Number, call, columns_in, deparse
from pymim.reading.expressions.values import Factor
from pymim.reading.formula import read_formula
from pymim.support.arrays import Array

MODEL_FORM = "mean model"
_FALSE_ALARMS = 0.025
_MATTERS = 0.25  # a move of fewer standard errors costs under one point of coverage
_ROWS_FOR_EACH = 3


@dataclass(frozen=True, eq=False)
class AddedTerms:
    """The columns to add to one regression."""

    regression: Regression
    covariates: Array  # which of its columns do not read the treatment
    curved: Array  # which of those are a number's only term
    centres: Array
    spreads: Array
    arms: tuple[int, ...]  # that get interactions

    @property
    def count(self) -> int:
        squares = len(self.curved)
        return squares + len(self.arms) * (1 + len(self.covariates) + squares)

    def emptied(self) -> "AddedTerms":
        return replace(self, curved=self.curved[:0], arms=())

    def columns(self, design: Array, arm: Array | int) -> Array:
        standard = (design.T[self.covariates] - self.centres[:, None]) / self.spreads[:, None]
        squares = standard[self.curved] ** 2
        modifiers = np.concatenate([np.ones((1, len(design))), standard, squares])
        by_arm = [np.where(arm == other, modifiers, 0.0) for other in self.arms]
        return np.concatenate([squares, *by_arm]).T

    @property
    def squared_variables(self) -> list[Node]:
        encoding = self.regression.encoding
        columns = self.covariates[self.curved]
        return [encoding.formula.variables[encoding.column_variables[at][0]] for at in columns]


def terms_to_add(regression: Regression, treatment: str) -> AddedTerms:
    encoding, design = regression.encoding, regression.design
    spreads = design.std(axis=0)
    covariates = np.flatnonzero(~encoding.reads(treatment) & (spreads > 0))
    variables = encoding.formula.variables
    read = [name for variable in variables for name in columns_in(variable)]

    def is_straight_line(column: int) -> bool:
        used, values = encoding.column_variables[column], design[:, column]
        return (
            len(used) == 1
            and used[0] not in encoding.levels
            and encoding.column_variables.count(used) == 1
            and all(read.count(name) == 1 for name in columns_in(variables[used[0]]))
            and bool(((values > values.min()) & (values < values.max())).any())
        )

    curved = np.flatnonzero([is_straight_line(column) for column in covariates.tolist()])
    centres = design.mean(axis=0)[covariates]
    return AddedTerms(
        regression, covariates, curved, centres, spreads[covariates], regression.arms[1:]
    )


def richer_formula(problem: Problem, additions: AddedTerms) -> str:
    formula, treatment = problem.trial.formula, problem.trial.treatment
    terms = [[formula.variables[variable] for variable in term] for term in formula.terms]
    plain = [term for term in terms if all(treatment not in columns_in(x) for x in term)]
    plain += [[call("I", call("^", x, Number(2)))] for x in additions.squared_variables]
    arms = [x for x in formula.variables if columns_in(x) == [treatment]]
    # Whatever else reads the treatment stays, unless the crossing gives it.
    rest = [term for term in terms if [x for x in term if x not in arms] not in [[], *plain]]
    arm = deparse(arms[0] if arms else Name(treatment))
    if len(problem.trial.arms) > 2 and not isinstance(problem.trial.columns[treatment], Factor):
        arm = deparse(call("factor", Name(treatment)))  # the additions give each dose its own
    crossed = " + ".join(":".join(map(deparse, term)) for term in plain)
    parts = [f"{arm} * ({crossed})" if plain else arm, *(":".join(map(deparse, x)) for x in rest)]
    parts = parts if problem.trial.arms[1:] else [crossed or "1"]
    parts += [deparse(call("offset", offset)) for offset in formula.offsets]
    responses = formula.responses
    outcome = responses[0] if len(responses) == 1 else call("cbind", *responses)
    return f"{deparse(outcome)} ~ {' + '.join(parts)}"


def _refitted(fit: EffectFit, text: str, at: int) -> str | None:
    """The richer model's answer; None if the data cannot bear it."""
    problem = fit.problem
    try:
        trial = replace(problem.trial, formula=read_formula(text, ()))
        regressions = regressions_of(trial, problem.spec)
        first_stage = replace(problem.first_stage, trial=trial, regressions=regressions)
        linear = linearize(replace(problem, first_stage=first_stage))
        estimate = fit.problem.estimand.effects(linear.values)[0, at]
    except (PymimError, np.linalg.LinAlgError):
        return None
    slopes = fit.problem.estimand.jacobian(linear.values)[at]
    variance = slopes @ linear.sandwich(fit.clusters) @ slopes + fit.published_variances[at]
    return fit.quote(estimate, np.sqrt(variance))


def is_affordable(additions: list[AddedTerms]) -> bool:
    return all(
        _ROWS_FOR_EACH * own.count <= own.regression.family.informative_rows(own.regression.y)
        for own in additions
    )


def model_form_check(
    fit: EffectFit,
    additions: list[AddedTerms],
    find_moves: Callable[[EffectFit, list[AddedTerms]], tuple[Array, Array]],
) -> ModelCheck:
    """`find_moves` gives each effect's move when the terms are added, and its standard error."""
    if not is_affordable(additions):
        return not_run(MODEL_FORM, "there are too few rows for a richer model")
    moves, errors = find_moves(fit, additions)
    sizes = np.abs(moves) / fit.sandwich_errors
    z = np.where(sizes > 1e-8, np.abs(moves) / np.maximum(errors, 1e-300), 0)
    limit = critical_value(1 - _FALSE_ALARMS / len(z), fit.problem.trial.cluster_df)
    excess = np.minimum(z / limit, sizes / _MATTERS)
    at, warning = int(excess.argmax()), None
    finding = (
        f"more squared terms and interactions would move the effect{fit.which(at)} by "
        f"{sizes[at]:.2f} SE (z = {z[at]:.1f})"
    )
    if excess[at] > 1:
        text = richer_formula(fit.problem, additions[0])
        if answer := _refitted(fit, text, at):
            remedy = f"{opt.formula(text)} gives {answer}."
        else:
            remedy = (
                f"With them it is about {fit.estimates[at] + moves[at]:.3g}. Add to {opt.formula} "
                "those that the data can bear."
            )
        warning = Notice(
            "mean-misfit",
            f"The answer depends on the form of the model: {finding}, more than chance explains. "
            f"{remedy}",
        )
    return judged(MODEL_FORM, sizes[at], finding, warning)
