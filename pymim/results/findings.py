"""What one analysis found, from either engine and any method."""

import functools
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from pymim.errors import InputError, PymimError
from pymim.estimators.estimator import Estimation
from pymim.estimators.methods import estimator_of, trusts_variance
from pymim.model_checks.subgroups import modifiers
from pymim.model_checks.verdict import ModelCheck
from pymim.models.sampling.posterior import Posterior
from pymim.populations.unmeasured import what_is_swept
from pymim.problem import Problem
from pymim.results.companions import arm_counts, rates_of
from pymim.results.estimand import describe_estimand
from pymim.results.naive import naive_effects
from pymim.results.provenance import describe_provenance
from pymim.results.sensitivity import robustness, tipping_points
from pymim.sampling.tables import (
    baseline_table,
    draws_frame,
    parameter_table,
    prior_table,
    to_arviz,
)
from pymim.stages.contrasts import Contrasts, CurveContrasts, contrasts_of
from pymim.stages.curves import Curves, curves_of_draws, curves_of_fit
from pymim.stages.effects import Effects, JointTest
from pymim.stages.means import ArmMean, arm_means, plug_in_arm_means
from pymim.stages.synthesis import Syntheses
from pymim.stages.unadjusted import Unadjusted, unadjusted_effects
from pymim.stages.weighted_arms import weighted_medians
from pymim.stages.weighting import weighting_of
from pymim.support.arrays import Array
from pymim.support.display import SCHEMA


def _rows(table: Effects | None) -> list[dict[str, Any]]:
    return [effect.to_dict() for effect in table.effects] if table else []


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Findings(Effects):
    """Marginal effects, with the settings, diagnostics and warnings that belong to them."""

    problem: Problem
    estimation: Estimation
    indirect: Effects | None  # against the published comparator, if one was given
    engine_provenance: dict[str, Any]
    checks: tuple[ModelCheck, ...] = ()
    population: Effects | None = None  # that the trial samples, if it is its own target
    overall: Effects | None = None  # in the whole target, beside subgroups
    interaction_test: JointTest | None = None  # that the subgroups have the same effects
    assumptions: tuple[dict[str, Any], ...] = ()  # other populations that fit a published table
    common_arm: tuple[dict[str, Any], ...] = ()  # as we predict it, and as it was published
    # The leading effects under each model, and at each mean of an unmeasured covariate.
    by_model: tuple[Effects, ...] = ()
    swept: dict[float, Effects] = field(default_factory=dict)

    def _model_rows(self) -> list[dict[str, Any]]:
        name = (
            "elpd_loo"
            if self.problem.spec.model_weights == "stacking"
            else "log_marginal_likelihood"
        )
        return [
            {"model": at + 1, "formula": x.problem.spec.formula, "family": x.problem.spec.family}
            | {"weight": x.weight, name: x.criterion}
            | row
            for at, x in enumerate(self.estimation.models)
            for row in _rows(self.by_model[at])
        ]

    def _swept_rows(self) -> list[dict[str, Any]]:
        return [
            {"covariate": name, "measure": what_is_swept(name, self.problem.trial), "value": value}
            | row
            for name, _ in self.problem.spec.unmeasured
            for value, table in self.swept.items()
            for row in _rows(table)
        ]

    def _robustness_rows(self) -> list[dict[str, Any]]:
        spec, table = self.problem.spec, self.indirect or self
        if not self.indirect and spec.null is None:
            return []
        risks = {
            x.name: float((x.y[:, 1] * (x.y[:, 0] <= x.grid.horizon) if x.grid else x.y).mean())
            for x in self.problem.trial.outcomes
        }
        each = [risks[str(effect.outcome)] for effect in table.effects]
        return robustness(table, spec.null or 0.0, spec.conf_level, each)

    @property
    def models(self) -> pd.DataFrame:
        """Each model that was averaged, with its weight and its effects."""
        return pd.DataFrame(self._model_rows())

    @property
    def sensitivity(self) -> pd.DataFrame:
        """The effects at each mean that was tried for an unmeasured covariate."""
        return pd.DataFrame(self._swept_rows())

    @property
    def robustness(self) -> pd.DataFrame:
        """The test against `null`, the bias that would overturn it, and E-values."""
        return pd.DataFrame(self._robustness_rows())

    @property
    def _contrasts(self) -> Contrasts:
        return contrasts_of(self.problem.trial, self.problem.target)

    @property
    def settings(self) -> dict[str, Any]:
        """Every option as resolved; None for those that the method does not use."""
        plan, posterior = self.estimation.plan, self.estimation.posterior
        fits = [model.estimation.posterior for model in self.estimation.models]
        samplers = {fit.sampler for fit in fits if fit}
        has_priors = estimator_of(self.problem.spec).has_posterior
        has_priors &= not (posterior and posterior.sampler == "given")
        return self.problem.spec.to_dict() | {
            "prior_scaling": self.problem.first_stage.prior_scaling if has_priors else None,
            "sampler": "auto" if len(samplers) > 1 else posterior and posterior.sampler,
            "synthesis": plan and plan.design,
            "synthesis_size": plan and plan.size,
        }

    @property
    def resolved_problem(self) -> Problem:
        """With `auto` synthesis resolved, so that R can run the same design."""
        plan = self.estimation.plan
        if plan is None:
            return self.problem
        return self.problem.with_settings(synthesis=plan.design, synthesis_size=plan.size)

    @property
    def estimand(self) -> str:
        return describe_estimand(self.problem)

    @functools.cached_property
    def means(self) -> list[ArmMean]:
        parts, level = self.estimation, self.problem.spec.conf_level
        if parts.plug_in is not None and parts.plug_in_covariance is not None:
            covariance, df = parts.plug_in_covariance, self.effects[0].df
            return plug_in_arm_means(self._contrasts, parts.analysed_means, covariance, df, level)
        return arm_means(
            self._contrasts, parts.mean_draws, parts.analysed_means, parts.plug_in, level
        )

    @functools.cached_property
    def standardized_curves(self) -> Curves:
        contrasts, parts, level = self._contrasts, self.estimation, self.problem.spec.conf_level
        if not isinstance(contrasts, CurveContrasts):
            raise InputError("Only a Surv() outcome has survival curves.")
        if parts.plug_in is not None and parts.plug_in_covariance is not None:
            df = self.effects[0].df
            return curves_of_fit(contrasts, parts.plug_in, parts.plug_in_covariance, df, level)
        return curves_of_draws(contrasts, parts.mean_draws, level)

    @property
    def curves(self) -> pd.DataFrame:
        """Each arm's survival in the target, up to the horizon, with pointwise intervals."""
        return pd.DataFrame(self.standardized_curves.points())

    @functools.cached_property
    def _median_rows(self) -> list[dict[str, Any]]:
        curves, weighting = self.standardized_curves, self.estimation.weighting
        if weighting and not estimator_of(self.problem.spec).has_outcome_model:
            return weighted_medians(self.problem, weighting)
        return curves.medians()

    @property
    def medians(self) -> pd.DataFrame:
        """Each arm's median survival in the target; missing where it is not reached by the horizon
        or, for MAIC, by the end of follow-up."""
        return pd.DataFrame(self._median_rows)

    @property
    def rates(self) -> pd.DataFrame:
        """With an offset, each arm's events per unit of exposure in the target."""
        return pd.DataFrame(map(asdict, rates_of(self.problem, self.means)))

    @property
    def unadjusted(self) -> list[Unadjusted]:
        return unadjusted_effects(self.problem.first_stage, trusts_variance(self.problem.spec))

    @property
    def means_frame(self) -> pd.DataFrame:
        """`means`, with a row for each."""
        return pd.DataFrame(map(asdict, self.means), columns=[x.name for x in fields(ArmMean)])

    @property
    def unadjusted_frame(self) -> pd.DataFrame:
        """`unadjusted`, with a row for each."""
        names = [x.name for x in fields(Unadjusted)]
        return pd.DataFrame(map(asdict, self.unadjusted), columns=names)

    @functools.cached_property
    def naive(self) -> Effects | None:
        """The indirect comparison with no adjustment for the populations."""
        return naive_effects(self.problem)

    @property
    def weights(self) -> Array:
        """Each analysed patient's weight, with a mean of one."""
        if self.estimation.weighting is None:
            raise InputError("This result has no weights. Use method 'maic' or 'dr'.")
        return self.estimation.weighting.weights / self.estimation.weighting.weights.mean()

    @functools.cached_property
    def _overlap(self) -> dict[str, Any] | None:
        if self.problem.overlap is None:
            return None
        try:
            ess = (self.estimation.weighting or weighting_of(self.problem)).ess
        except PymimError:  # no weights reach the target
            ess = None
        return asdict(self.problem.overlap) | {"ess": ess}

    @functools.cached_property
    def provenance(self) -> dict[str, Any]:
        return describe_provenance(self.problem) | self.engine_provenance

    @property
    def effect_draws(self) -> Array:
        """(draws, effects): the effect in each posterior draw or bootstrap resample."""
        if not len(self.estimation.mean_draws):
            return np.empty((0, len(self.effects)))
        return self.estimation.effects_by_draw(self._contrasts)

    @property
    def posterior(self) -> Posterior:
        if self.estimation.posterior is None:
            raise InputError("This result has no posterior draws. Use method 'mim' or 'bayes'.")
        return self.estimation.posterior

    @property
    def syntheses(self) -> Syntheses:
        if self.estimation.syntheses is None:
            raise InputError(
                "This result has no syntheses. Use method 'mim' in the Python engine, with one "
                "model."
            )
        return self.estimation.syntheses

    @property
    def draws(self) -> pd.DataFrame:
        """The M posterior draws, under R's coefficient names."""
        return draws_frame(self.problem.first_stage, self.posterior)

    def to_arviz(self) -> Any:
        """All sampled draws, by chain, as ArviZ data."""
        return to_arviz(self.problem.first_stage, self.posterior)

    def prior_summary(self) -> pd.DataFrame:
        """Each parameter's prior, after scaling."""
        return pd.DataFrame(prior_table(self.problem.first_stage))

    def to_dict(self) -> dict[str, Any]:
        """The JSON document."""
        problem, posterior = self.problem, self.estimation.posterior
        comparator, curves = problem.comparator, problem.trial.grid and self.standardized_curves
        weighting = self.estimation.weighting
        return {
            "schema": SCHEMA,
            "estimand": self.estimand,
            "effects": [effect.to_dict() for effect in self.effects],
            "means": list(map(asdict, self.means)),
            "rates": list(map(asdict, rates_of(problem, self.means))),
            "arms": arm_counts(problem.trial),
            "measures": {
                f"{x.name}: {scale.name}": problem.trial.words_for(x, scale)
                for x in problem.trial.outcomes
                for scale in x.scales
            },
            "curves": curves.points() if curves else [],
            "medians": list(map(dict, self._median_rows)) if curves else [],
            "baselines": baseline_table(problem.first_stage),
            "unadjusted": list(map(asdict, self.unadjusted)),
            "indirect": _rows(self.indirect),
            "population": _rows(self.population),
            "overall": _rows(self.overall),
            "comparator": comparator and comparator.to_dict(),
            "common_arm": list(self.common_arm),
            "naive": _rows(self.naive),
            "weights": weighting and weighting.to_dict(),
            "covariance": None if self.covariance is None else self.covariance.tolist(),
            "joint_test": self.joint_test and asdict(self.joint_test),
            "interaction_test": self.interaction_test and asdict(self.interaction_test),
            "modifiers": modifiers(problem),
            "checks": [check.to_dict() for check in self.checks],
            "data": {"index": problem.trial.accounting, "target": problem.target.accounting},
            "overlap": self._overlap,
            "summary_fit": problem.target.summary_fit,
            "as_read": problem.target.as_read,
            "assumptions": list(self.assumptions),
            "models": self._model_rows(),
            "sensitivity": self._swept_rows(),
            "tipping_points": list(tipping_points(self.swept, problem.spec.null or 0.0)),
            "robustness": self._robustness_rows(),
            "parameters": parameter_table(problem.first_stage, posterior) if posterior else [],
            "priors": prior_table(problem.first_stage)
            if posterior and posterior.sampler != "given"
            else [],
            "settings": self.settings,
            "diagnostics": self.diagnostics,
            "warnings": list(map(asdict, self.warnings)),
            "provenance": self.provenance,
        }
