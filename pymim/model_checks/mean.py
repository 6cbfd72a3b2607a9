"""How far the target's effect moves when squares and interactions with treatment are added.

The move is one Newton step from the fit, which is the refit itself in a linear model, and exists
where the refit would be separated. Its error is from the two fits' influence functions.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymim.errors import Notice, PymimError
from pymim.model.joint_newton import information_at, row_scores
from pymim.model.survival_fit import survival_fit
from pymim.model.working import cross_product, working_fit
from pymim.model_checks.verdict import Fit, ModelCheck, judged
from pymim.models.regression import Regression
from pymim.problem import Problem, regressions_of
from pymim.reading.expressions.syntax import Name, Node, Number, call, columns_in, deparse
from pymim.reading.expressions.values import Factor
from pymim.reading.formula import read_formula
from pymim.stages.effects import critical_value
from pymim.stages.linearization import linearize
from pymim.support.arrays import Array

NAME = "mean model"
_FALSE_ALARMS = 0.025
_MATTERS = 0.25  # a move of fewer standard errors costs under one point of coverage
_ROWS_FOR_EACH = 3
_OVERRULING = 2  # times the error by the richer model's residuals, which are noisier


@dataclass(frozen=True, eq=False)
class Additions:
    """The columns to add to one regression."""

    regression: Regression
    covariates: Array  # which of its columns do not read the treatment
    curved: Array  # which of those are a number's only term
    centres: Array
    spreads: Array

    @property
    def count(self) -> int:
        squares, others = len(self.curved), len(self.regression.arms) - 1
        return squares + others * (1 + len(self.covariates) + squares)

    def columns(self, design: Array, arm: Array | int) -> Array:
        standard = (design.T[self.covariates] - self.centres[:, None]) / self.spreads[:, None]
        squares = standard[self.curved] ** 2
        modifiers = np.concatenate([np.ones((1, len(design))), standard, squares])
        by_arm = [np.where(arm == other, modifiers, 0.0) for other in self.regression.arms[1:]]
        return np.concatenate([squares, *by_arm]).T

    @property
    def squared_variables(self) -> list[Node]:
        encoding = self.regression.encoding
        columns = self.covariates[self.curved]
        return [encoding.formula.variables[encoding.column_variables[at][0]] for at in columns]


def additions_to(regression: Regression, treatment: str) -> Additions:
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
    return Additions(
        regression, covariates, curved, design.mean(axis=0)[covariates], spreads[covariates]
    )


def _moves(fit: Fit, additions: list[Additions]) -> tuple[Array, Array]:
    """Each effect's move, and its standard error."""
    trial, linear = fit.problem.trial, fit.linear
    moves = np.zeros(len(fit.estimates))
    influence, refitted = np.zeros((2, len(trial.table), len(fit.estimates)))
    for own, gradient, further in zip(
        additions, linear.gradients, linear.extended_gradients, strict=True
    ):
        regression, working = own.regression, working_fit(own.regression)
        added = own.columns(regression.design, trial.arm[regression.rows])
        added *= working.root_weight[:, None]
        spanned = working.orthonormal.T @ added
        new = added - working.orthonormal @ spanned
        values, vectors = np.linalg.eigh(new.T @ new)
        kept = values > 1e-9 * np.einsum("ij,ij->j", added, added).max(initial=0)
        slopes = fit.jacobian @ (further - gradient @ working.root @ spanned)
        reach = new @ ((vectors[:, kept] / values[kept]) @ (slopes @ vectors[:, kept]).T)
        moves += working.residuals @ reach
        clusters = None if fit.clusters is None else fit.clusters[regression.rows]
        influence[regression.rows] += reach * working.adjusted_residuals(clusters)[:, None]
        spanning = new @ (vectors[:, kept] / np.sqrt(values[kept]))
        left = working.residuals - spanning @ (working.residuals @ spanning)
        leverage = working.leverage + np.einsum("ij,ij->i", spanning, spanning)
        refitted[regression.rows] += reach * (left / np.maximum(1 - leverage, 1e-8))[:, None]
    before, after = (np.diag(cross_product(own, fit.clusters)) for own in (influence, refitted))
    # A gross misfit swells its own residuals, so the richer model's may overrule them.
    return moves, np.sqrt(np.minimum(before, _OVERRULING**2 * after))


def _timed_moves(fit: Fit, additions: list[Additions]) -> tuple[Array, Array]:
    """As `_moves`, by the observed information of a survival regression with the columns added."""
    trial, linear = fit.problem.trial, fit.linear
    moves, modelled = np.zeros((2, len(fit.estimates)))
    influence = np.zeros((len(trial.table), len(fit.estimates)))
    parts = zip(additions, linear.points, linear.gradients, linear.extended_gradients, strict=True)
    for own, point, gradient, further in parts:
        regression, columns = own.regression, len(own.regression.basis)
        added = own.columns(regression.design, trial.arm[regression.rows])
        spanned = regression.whitened.T @ added / len(added)
        new = added - regression.whitened @ spanned
        values, vectors = np.linalg.eigh(new.T @ new / len(new))
        mapping = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
        design = np.hstack([regression.whitened, new @ mapping])
        richer = replace(regression, design=design, basis=np.eye(design.shape[1]))
        start = np.insert(point, columns, np.zeros(mapping.shape[1]))
        on_new = (further - gradient[:, :columns] @ spanned) @ mapping
        slopes = fit.jacobian @ np.hstack([gradient[:, :columns], on_new, gradient[:, columns:]])
        reach = np.linalg.pinv(information_at(richer, start), hermitian=True) @ slopes.T
        before = survival_fit(regression)
        gaps = row_scores(richer, start) @ reach
        gaps -= before.scores @ before.covariance @ (fit.jacobian @ gradient).T
        moves += gaps.sum(axis=0)
        influence[regression.rows] += gaps
        plain = fit.jacobian @ gradient
        modelled += np.diag(slopes @ reach - plain @ before.covariance @ plain.T)
    # With few events to a column, the sandwich alone is too small, and raises false alarms.
    return moves, np.sqrt(np.maximum(np.diag(cross_product(influence, fit.clusters)), modelled))


def richer_formula(problem: Problem, additions: Additions) -> str:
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


def _refitted(fit: Fit, text: str, at: int) -> str | None:
    """The richer model's answer; None if the data cannot bear it."""
    problem = fit.problem
    try:
        trial = replace(problem.trial, formula=read_formula(text, ()))
        regressions = regressions_of(trial, problem.spec)
        first_stage = replace(problem.first_stage, trial=trial, regressions=regressions)
        linear = linearize(replace(problem, first_stage=first_stage))
        estimate = fit.contrasts.effects(linear.means)[0, at]
    except (PymimError, np.linalg.LinAlgError):
        return None
    slopes = fit.contrasts.jacobian(linear.means)[at]
    variance = slopes @ linear.sandwich(fit.clusters) @ slopes + fit.known_variances[at]
    return fit.quote(estimate, np.sqrt(variance))


def is_affordable(additions: list[Additions]) -> bool:
    def rows(regression: Regression) -> float:
        return regression.y[:, 1].sum() if regression.family.is_censored else len(regression.y)

    return all(_ROWS_FOR_EACH * own.count <= rows(own.regression) for own in additions)


def mean_check(fit: Fit, additions: list[Additions]) -> ModelCheck:
    if not is_affordable(additions):
        return ModelCheck(NAME, "not-run", None, "there are too few rows for a richer model")
    moves, errors = (_timed_moves if fit.problem.trial.grid else _moves)(fit, additions)
    sizes = np.abs(moves) / fit.sandwich_errors
    z = np.where(sizes > 1e-8, np.abs(moves) / np.maximum(errors, 1e-300), 0)
    limit = critical_value(1 - _FALSE_ALARMS / len(z), fit.problem.trial.cluster_df)
    excess = np.minimum(z / limit, sizes / _MATTERS)
    at, warning = int(excess.argmax()), None
    finding = (
        f"squares and interactions move the effect{fit.which(at)} by {sizes[at]:.2f} SE "
        f"(z = {z[at]:.1f})"
    )
    if excess[at] > 1:
        text = richer_formula(fit.problem, additions[0])
        if answer := _refitted(fit, text, at):
            remedy = f"--formula {text!r} gives {answer}."
        else:
            remedy = (
                f"With them it is about {fit.estimates[at] + moves[at]:.3g}. Add to --formula "
                "those that the data can bear."
            )
        warning = Notice(
            "mean-misfit",
            f"The answer depends on the form of the model: {finding}, more than chance explains. "
            f"{remedy}",
        )
    return judged(NAME, sizes[at], finding, warning)
