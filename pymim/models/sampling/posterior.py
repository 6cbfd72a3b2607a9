"""The first stage's posterior: chooses a sampler, checks it, keeps M draws, and tabulates them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymim.errors import EstimationError, InputError, Notice, listing, opt
from pymim.models.design import refuse_with_smooths
from pymim.models.first_stage import FirstStage
from pymim.models.regression import Maximum, Regression
from pymim.models.sampling import hmc, laplace_mh, smooth_mh
from pymim.models.sampling.density import Approximation, laplace_approximation
from pymim.models.sampling.diagnostics import FEWEST_DRAWS, Convergence, convergence
from pymim.models.sampling.imputed import Imputed
from pymim.models.sampling.robust import check_sandwich_applies
from pymim.populations.target import Target
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, generator
from pymim.support.serialization import optional

# Diagnostics of fewer draws say little, so this many are made however small M is.
FEWEST_SAMPLED = 1000
_RHAT_LIMIT = 1.02
_ESS_SHARE = 0.3
_JOINT_BINARY_OUTCOMES = 3


@dataclass(frozen=True, eq=False)
class Posterior:
    sampler: str
    chains: Array  # (chains, draws, parameters): all that was sampled
    kept: Array  # the M positions in the chains, laid end to end, that later stages use
    convergence: Convergence | None
    details: dict[str, Any] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    correlation_chains: Array | None = None  # (chains, draws, outcomes, outcomes)
    imputed: Imputed | None = None
    log_density: Array | None = None  # (chains, draws), as the sampler saw it

    @property
    def draws(self) -> Array:
        """(M, parameters)."""
        return self.chains.reshape(-1, self.chains.shape[2])[self.kept]

    @property
    def correlation(self) -> Array | None:
        """Of the outcomes' residuals in a joint model, (M, outcomes, outcomes)."""
        chains = self.correlation_chains
        return None if chains is None else np.concatenate(chains)[self.kept]

    @property
    def all_chains(self) -> Array:
        return _with_correlations(self.chains, self.correlation_chains)

    def diagnostics(self) -> dict[str, Any]:
        summary = {"sampler": self.sampler, "draws": self.chains[..., 0].size} | self.details
        if self.convergence is None:
            return summary
        return summary | {
            "rhat": float(self.convergence.rhat.max()),
            "ess_bulk": float(self.convergence.ess_bulk.min()),
            "ess_tail": float(self.convergence.ess_tail.min()),
        }


def _with_correlations(chains: Array, correlation: Array | None) -> Array:
    if correlation is None:
        return chains
    return np.concatenate(
        [chains, correlation[:, :, *np.triu_indices(correlation.shape[2], 1)]], axis=2
    )


def from_chains(
    sampler: str,
    chains: Array,
    count: int,
    divergences: int | None = None,
    known: Convergence | None = None,
) -> Posterior:
    """Keeps `count` evenly spaced draws, and warns of poor convergence."""
    total = chains[..., 0].size
    long_enough = chains.shape[1] >= FEWEST_DRAWS
    checks = known or (convergence(chains.transpose(2, 0, 1)) if long_enough else None)
    notices = []
    if checks and (
        checks.rhat.max() > _RHAT_LIMIT or checks.ess_bulk.min() < _ESS_SHARE * min(total, count)
    ):
        message = (
            f"The sampler mixed poorly (R-hat {checks.rhat.max():.3f}, bulk ESS "
            f"{checks.ess_bulk.min():.0f} of {total}), so the interval may be wrong. Raise M, "
            f"simplify the model, or use tighter priors."
        )
        notices.append(Notice("convergence", message))
    if divergences:
        message = (
            f"The sampler diverged in {divergences} transitions, so it may have missed part "
            "of the posterior. Simplify the model, or use tighter priors."
        )
        notices.append(Notice("divergences", message))
    details = {} if divergences is None else {"divergences": divergences}
    return Posterior(
        sampler, chains, np.arange(count) * total // count, checks, details, tuple(notices)
    )


def separation_notices(regression: Regression) -> list[Notice]:
    can_separate = regression.family.has_events or regression.family.is_categorical
    columns = regression.separating_columns if can_separate else []
    if not columns:
        return []
    message = (
        f"{listing(columns)}{' in ' + regression.label if regression.label else ''} can "
        "predict the outcome perfectly in some rows (separation, or a group with no events). "
        "The posterior is proper, but rests on the prior there: try other priors, or merge "
        "levels."
    )
    return [Notice("separation", message)]


def _intercept_conflict(regression: Regression, mode: Maximum) -> list[Notice]:
    """Warns if the intercept's prior is far from the data, and strong enough to pull them."""
    prior, row = regression.priors[0], regression.prior_basis[0]
    value = float(row @ mode.whitened)
    spread = np.sqrt(row @ np.linalg.solve(mode.information, row))
    distance = abs(value - prior.location)
    pull = distance * prior.precision(value) * spread
    if (
        not regression.encoding.formula.intercept
        or distance < 3 * (prior.scale or 1)
        or pull < 0.25
    ):
        return []
    message = (
        f"The intercept's prior is centred at {prior.location:.3g} and the data put it near "
        f"{value:.3g}, so the prior shifts the fit. Set {opt.prior_intercept}, or rescale the "
        "offset."
    )
    return [Notice("prior-conflict", message)]


def _joined(
    sampler: str, runs: Sequence[laplace_mh.Run | hmc.Run], count: int, **details: Any
) -> Posterior:
    """From a run for each regression."""
    chains = np.concatenate([run.draws for run in runs], axis=2)
    known = runs[0].convergence if len(runs) == 1 else None
    posterior = from_chains(sampler, chains, count, details.get("divergences"), known)
    shared = {
        "acceptance": min(run.acceptance for run in runs),
        "thinning": max(run.thinning for run in runs),
    }
    log_density = np.sum([run.log_density for run in runs], axis=0)
    return replace(posterior, details=shared | details, log_density=log_density)


def _streams(first_stage: FirstStage, *keys: int) -> list[np.random.Generator]:
    seed, count = first_stage.spec.seed, len(first_stage.regressions)
    return [generator(seed, Stream.SAMPLER, at, *keys) for at in range(count)]


def _laplace_mh(
    first_stage: FirstStage, approximations: list[Approximation]
) -> tuple[Posterior, bool]:
    """The posterior, and whether it can be trusted."""
    spec = first_stage.spec
    length, is_auto = _chain_length(spec.syntheses), spec.sampler == "auto"
    parts = zip(first_stage.regressions, approximations, _streams(first_stage), strict=True)
    runs = [laplace_mh.sample(r, a, length, rng, may_give_up=is_auto) for r, a, rng in parts]
    worst = max(run.pareto_k for run in runs)
    posterior = _joined("laplace-mh", runs, spec.syntheses, pareto_k=worst)
    # A run that gave up is never kept, so `auto` and the sampler's name give the same draws.
    return posterior, all(run.is_usable and (run.is_good or not is_auto) for run in runs)


def _hmc(first_stage: FirstStage, approximations: list[Approximation]) -> tuple[Posterior, bool]:
    count = first_stage.spec.syntheses
    parts = zip(first_stage.regressions, approximations, _streams(first_stage, 1), strict=True)
    runs = [hmc.sample(r, a, _chain_length(count, hmc.CHAINS), rng) for r, a, rng in parts]
    step, divergences = min(run.step_size for run in runs), sum(run.divergences for run in runs)
    posterior = _joined("laplace-hmc", runs, count, step_size=step, divergences=divergences)
    return posterior, all(run.is_usable for run in runs)


def _nuts(first_stage: FirstStage, approximations: list[Approximation]) -> tuple[Posterior, bool]:
    """There is nothing to hand over to, so its own warnings say how far to trust it."""
    from pymim.models.sampling import nuts

    run = nuts.sample(first_stage, approximations, _chain_length(first_stage.spec.syntheses))
    checks = convergence(_with_correlations(run.draws, run.correlation).transpose(2, 0, 1))
    posterior = from_chains("pymc", run.draws, first_stage.spec.syntheses, run.divergences, checks)
    return replace(
        posterior,
        correlation_chains=run.correlation,
        log_density=run.log_density,
        imputed=run.imputed and run.imputed.thinned(posterior.kept),
    ), True


_SAMPLERS = {"laplace-mh": _laplace_mh, "laplace-hmc": _hmc, "pymc": _nuts}  # as `auto` tries them


def _chain_length(count: int, chains: int = laplace_mh.CHAINS) -> int:
    return -(-max(count, FEWEST_SAMPLED) // chains)


def impute_target(
    first_stage: FirstStage, target: Target, count: int
) -> tuple[Imputed, list[Notice]]:
    """`count` draws of an external target's latent covariates, with their sampler's warnings."""
    from pymim.models.sampling import nuts

    run = nuts.sample_covariates(first_stage, target, _chain_length(count))
    assert run.imputed
    checked = from_chains("pymc", run.draws, count, run.divergences)
    return run.imputed.thinned(checked.kept), [
        replace(notice, message=f"In imputing the target's covariates: {notice.message}")
        for notice in checked.notices
    ]


def check_samplable(first_stage: FirstStage) -> None:
    trial = first_stage.trial
    if (sampler := first_stage.spec.sampler) not in ("auto", "pymc") and not first_stage.is_plain:
        raise InputError(
            f"{sampler} cannot impute or fit joint outcomes, and takes no {opt.measurement_error}. "
            f"Use {opt.sampler('auto')}."
        )
    if sampler == "pymc" and not (family := trial.outcomes[0].family).has_pymc_density:
        raise InputError(f"pymc cannot fit the {family.name} family. Use {opt.sampler('auto')}.")
    if (variance := first_stage.spec.variance) != "model":
        refuse_with_smooths(trial.formula, opt.variance(variance), "Remove that option")
    if first_stage.spec.variance == "ye":
        raise InputError(f"{opt.variance('ye')} requires {opt.method('delta')}. Use that.")
    if first_stage.spec.variance == "robust" and first_stage.spec.imputes_outcomes:
        raise InputError(
            f"With imputed outcomes, {opt.variance('robust')} requires {opt.method('delta')}. Use "
            "that."
        )
    if first_stage.spec.variance == "robust":
        check_sandwich_applies(first_stage)
    if len(trial.outcomes) == 1:
        return
    families = [outcome.family for outcome in trial.outcomes]
    binary = sum(family.is_binary for family in families)
    if not all(family.joins_copula for family in families) or binary > _JOINT_BINARY_OUTCOMES:
        raise InputError(
            f"A joint model takes gaussian outcomes and up to {_JOINT_BINARY_OUTCOMES} binomial "
            f"ones. For others, use {opt.method('bootstrap')}, which also gives the covariance."
        )
    if trial.incomplete:
        raise InputError(
            "Covariates cannot be imputed in a joint model. Analyse each outcome alone, or use "
            f"{opt.missing('drop')}."
        )


def _with_smooths(first_stage: FirstStage) -> Posterior:
    count, regressions = first_stage.spec.syntheses, first_stage.regressions
    runs, smooths, notices, is_usual = [], [], [], []
    for regression, rng in zip(regressions, _streams(first_stage), strict=True):
        try:
            run, own = smooth_mh.sample(regression, _chain_length(count), rng)
        except np.linalg.LinAlgError as error:
            raise EstimationError(
                "The posterior has no clear mode. Look for extreme values, or lower k in s()."
            ) from error
        runs.append(run)
        smooths += own
        is_usual += [True] * len(regression.parameter_names) + [False] * len(own)
        plain = smooth_mh.unpenalized_part(regression)
        notices += separation_notices(plain) or _intercept_conflict(plain, plain.mode)
    worst = max(run.pareto_k for run in runs)
    whole = _joined("smooth-mh", runs, count, pareto_k=worst, smooths=smooths)
    if not all(run.is_usable for run in runs):
        notices.append(_poor_sampler(whole, "Use fewer smooths, a lower k, or ns()."))
    # The taus have had their part in the warnings; later stages need only the usual parameters.
    checks = Convergence(**{name: x[is_usual] for name, x in vars(whole.convergence).items()})
    usual = whole.chains[..., is_usual]
    gathered = (*notices, *whole.notices)
    return replace(whole, chains=usual, convergence=checks, notices=gathered, log_density=None)


def sample_posterior(first_stage: FirstStage) -> Posterior:
    if first_stage.trial.formula.smooths:
        return _with_smooths(first_stage)
    spec = first_stage.spec
    notices, approximations = [], []
    for regression in first_stage.regressions:
        mode = regression.mode
        try:
            approximations.append(laplace_approximation(regression, mode))
        except np.linalg.LinAlgError as error:
            raise EstimationError(
                "The posterior has no clear mode. Look for extreme values in the covariates and "
                "the offset, and check that the priors are in the covariates' units."
            ) from error
        notices += separation_notices(regression) or _intercept_conflict(regression, mode)
    names, remedy = list(_SAMPLERS) if spec.sampler == "auto" else [spec.sampler], ""
    if not first_stage.trial.outcomes[0].family.has_pymc_density:
        names, remedy = [x for x in names if x != "pymc"], f"Use a simpler {opt.family}."
    abandoned: dict[str, Any] = {}
    for name in names if first_stage.is_plain else ["pymc"]:
        posterior, trusted = _SAMPLERS[name](first_stage, approximations)
        posterior = replace(posterior, details=posterior.details | abandoned)
        if trusted:
            break
        abandoned = abandoned or {"handed_over_from": posterior.diagnostics()}
    else:
        notices.append(_poor_sampler(posterior, remedy))
    return replace(posterior, notices=(*notices, *posterior.notices))


def _poor_sampler(posterior: Posterior, remedy: str = "") -> Notice:
    remedy = remedy or f"Use {opt.sampler('auto')} or pymc."
    figures = posterior.diagnostics()
    tail = f", Pareto k {figures['pareto_k']:.2f}" if "pareto_k" in figures else ""
    return Notice(
        "poor-sampler",
        f"{posterior.sampler} fits this posterior poorly (acceptance {figures['acceptance']:.0%}, "
        f"bulk ESS {figures['ess_bulk']:.0f}{tail}), so the interval may be wrong. {remedy}",
    )


@dataclass(frozen=True)
class ParameterSummary:
    name: str
    mean: float
    sd: float
    rhat: float | None = optional()
    ess_bulk: float | None = optional()
    ess_tail: float | None = optional()


@dataclass(frozen=True)
class PriorSummary:
    name: str
    distribution: str
    location: float
    scale: float | None
    df: float | None


def _named_draws(first_stage: FirstStage, posterior: Posterior) -> dict[str, Array]:
    draws = dict(zip(first_stage.parameter_names, posterior.draws.T, strict=True))
    if posterior.correlation is not None:
        outcomes = enumerate(outcome.name for outcome in first_stage.trial.outcomes)
        for (i, first), (j, second) in itertools.combinations(outcomes, 2):
            draws[f"correlation({first}, {second})"] = posterior.correlation[:, i, j]
    return draws


def draws_frame(first_stage: FirstStage, posterior: Posterior) -> pd.DataFrame:
    return pd.DataFrame(_named_draws(first_stage, posterior))


def parameter_table(first_stage: FirstStage, posterior: Posterior) -> tuple[ParameterSummary, ...]:
    diagnostics = vars(posterior.convergence) if posterior.convergence else {}
    return tuple(
        ParameterSummary(
            name,
            float(draws.mean()),
            float(draws.std(ddof=1)),
            **{measure: float(values[at]) for measure, values in diagnostics.items()},
        )
        for at, (name, draws) in enumerate(_named_draws(first_stage, posterior).items())
    )


def prior_table(first_stage: FirstStage) -> tuple[PriorSummary, ...]:
    """An intercept's prior is for the linear predictor at the means of the design's columns.

    A "normal-qr" prior is for a coefficient of the orthonormalized design. A "normal-exponential"
    one is normal(0, tau), where tau is exponential with the scale shown.
    """
    return tuple(
        PriorSummary(name, p.distribution, p.location, p.scale, p.df)
        for name, p in zip(first_stage.parameter_names, first_stage.reported_priors, strict=True)
    )


def to_arviz(first_stage: FirstStage, posterior: Posterior) -> Any:
    import arviz

    names = list(_named_draws(first_stage, posterior))
    # A slash would start a group in the netCDF format and in xarray's trees.
    safe = (x.replace("/", "∕") for x in names)
    variables = dict(zip(safe, np.moveaxis(posterior.all_chains, 2, 0), strict=True))
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=variables)
    return arviz.from_dict({"posterior": variables})
