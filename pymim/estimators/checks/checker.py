"""Gathers the checks of one outcome model. The endpoint decides which are run, and their order."""

from pymim.estimators.checks.data import events_check, repeats_check, subgroups_check
from pymim.estimators.checks.fit import EffectFit, effect_fit
from pymim.estimators.checks.model_form import MODEL_FORM, AddedTerms, is_affordable, terms_to_add
from pymim.estimators.checks.priors import prior_checks
from pymim.models.model_check import ModelCheck, not_run
from pymim.models.regression import Regression
from pymim.problem import Problem
from pymim.support.arrays import Array


class ModelChecker:
    def __init__(
        self, problem: Problem, *, is_bayesian: bool, priors_are_ours: bool, trusts_variance: bool
    ) -> None:
        self.problem, self.is_bayesian = problem, is_bayesian
        self.priors_are_ours, self.trusts_variance = priors_are_ours, trusts_variance
        self.additions: list[AddedTerms] = []
        self.fit: EffectFit | None = None
        trial = problem.trial
        if trial.formula.smooths:
            self.obstacle = "it needs maximum likelihood, which has no penalty for s()"
        elif problem.first_stage.has_latent_covariates:
            self.obstacle = (
                f"covariates are {'imputed' if trial.incomplete else 'measured with error'}"
            )
        else:
            self.obstacle = "maximum likelihood has no finite fit"
            self.additions = list(map(self._terms, problem.first_stage.regressions))
            self.fit = effect_fit(problem, self._added if is_affordable(self.additions) else None)

    def _terms(self, regression: Regression) -> AddedTerms:
        """A rare competing cause must not prevent the check of the cause of interest."""
        trial = self.problem.trial
        terms = terms_to_add(regression, trial.treatment)
        is_optional = regression.outcome >= len(trial.outcomes)
        return terms.emptied() if is_optional and not is_affordable([terms]) else terms

    def _added(self, regression: int, design: Array, arm: int) -> Array:
        return self.additions[regression].columns(design, arm)

    def unfitted(self) -> list[ModelCheck]:
        """In place of the checks that need `fit`, when there is none."""
        return [not_run(name, self.obstacle) for name in ("variance", MODEL_FORM)]

    def general(self) -> list[ModelCheck]:
        """The checks that suit every model."""
        return [*self.data(), *self.priors(), *self.subgroups()]

    def data(self) -> list[ModelCheck]:
        return [repeats_check(self.problem, self.fit), events_check(self.problem)]

    def priors(self) -> list[ModelCheck]:
        has_priors = self.is_bayesian and self.priors_are_ours
        return prior_checks(self.problem, self.fit) if has_priors else []

    def subgroups(self) -> list[ModelCheck]:
        return [subgroups_check(self.problem)] if len(self.problem.target.groups) > 1 else []
