"""Checks an analysis of several studies against R, which reads the published files itself."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from pymim.bridge.checks import Check, exact, largest_misfit, noise_pairs, same_density
from pymim.bridge.engine import Answer
from pymim.bridge.figures import posterior_for_r, run_for_r
from pymim.bridge.request import formula_tokens, r_column, r_table
from pymim.bridge.session import call_r
from pymim.bridge.sources import source_of
from pymim.bridge.stage_checks import Gathered
from pymim.estimands.arms import ArmDraws
from pymim.estimators.checks.network import fitted_draws
from pymim.estimators.network import NetworkEstimation, NetworkMimEstimation, every_pair, network_of
from pymim.published.network.arms import StudyArm
from pymim.published.network.model import Network, NetworkPredictions
from pymim.reading.expressions.values import Factor, take, take_rows
from pymim.reading.table import Table
from pymim.stages.internals.tiles import Predictor
from pymim.support.arrays import Array
from pymim.support.resources import tolerances

_DRAWS, _SYNTHESES, _LARGEST_SYNTHESIS = 20, 3, 200_000
_AS_FOR_ONE_TRIAL = (
    "The description of the target, which R checks only in an analysis of one trial."
)
# The sections of the record that R does not work out, each with the reason.
BEYOND_R = dict.fromkeys(
    ("overlap", "summary_fit", "as_read", "data.target.published_size"), _AS_FOR_ONE_TRIAL
) | {"robustness": "E-values, which R checks only in an analysis of one trial."}


def _is_plain_csv(table: Table) -> bool:
    if table.path is None or table.path.suffix.lower() != ".csv":
        return False
    content = table.path.read_bytes()
    first = content.split(b"\n")[0].lower()
    return content.isascii() and first.count(b",") == table.frame.shape[1] - 1 and b"n" in first


def _network_source(network: Network) -> dict[str, Any] | None:
    """Any file but a plain CSV goes as its cells."""
    if (file := network.file) is None:
        return None
    table, marks = file.grid.table, {"decimal_marks": (".",), "mixed": ()}
    if file.header == 0 and _is_plain_csv(table):
        storage = {"path": str(table.path), "header_line": 1, "separator": ",", "encoding": "UTF-8"}
        return {"format": "text"} | storage | marks
    rows = [file.grid.rows[at] for at in file.rows.values()]
    columns = {
        name: {"kind": "text", "values": np.arange(len(rows)) + 1, "levels": cells}
        for name, cells in zip(file.names, zip(*rows, strict=True), strict=True)
        if name
    }
    return {"format": "given", "columns": columns, "rows": len(rows), "untyped": True} | marks


def _published_arm(network: Network, arm: StudyArm) -> dict[str, Any]:
    rows, weights = network.rows_of(arm, network.fit.point_count)
    columns = take_rows(arm.population.columns, rows) if arm.population else {}
    found = {"study": arm.study, "arm": arm.treatment, "rows": r_table(columns, len(rows))}
    if network.file is None:
        is_timed = network.outcomes.has_baselines
        found |= {"times": arm.results} if is_timed else {"statistics": arm.results.as_read}
    return found | {"weights": weights}


def _syntheses(found: NetworkEstimation) -> list[list[Array]]:
    """The first few, with each arm's outcomes."""
    if not isinstance(found, NetworkMimEstimation) or not (syntheses := found.syntheses):
        return []
    if syntheses.sizes[0] > _LARGEST_SYNTHESIS:
        return []
    arms, horizon = range(len(found.problem.trial.arms)), found.problem.trial.endpoint.time
    return [
        [np.minimum(syntheses.cell((0, arm), m)[1][0], horizon or np.inf) for arm in arms]
        for m in range(min(_SYNTHESES, len(syntheses)))
    ]


def ask_r_about_network(found: NetworkEstimation, times: Array | None) -> Answer:
    problem, network = found.resolved_problem, network_of(found.problem)
    trial = problem.trial
    spec = problem.spec
    target = problem.target
    given = problem.first_stage.given
    studies = trial.studies or Factor(np.zeros(len(trial.table), int), network.design.studies[:1])
    sources = {"network": _network_source(network)}
    if network.file and (table := problem.tables.get("comparator_data")):
        sources["comparator_data"] = source_of(problem, "comparator_data", table)
    pairs = every_pair(problem).estimand.pairs
    indirect = found.indirect.effects if found.indirect else ()
    request = {
        "sources": {role: source for role, source in sources.items() if source},
        "formula": formula_tokens(problem),
        "index": r_table(take_rows(trial.columns, trial.fitted), len(trial.fitted)),
        "y": trial.outcomes[0].y,
        "arm": trial.fitted_arm + 1,
        "study": r_column(take(studies, trial.fitted)),
        "published": [_published_arm(network, arm) for arm in network.arms if arm.rows is None],
        "treatments": trial.arms,
        "groups": list(network.design.groups),
        "outcome": trial.outcomes[0].name,
        "names": {"outcomes": (trial.outcomes[0].name,)},
        "family": spec.family[0],
        "link": spec.link[0],
        "knots": np.array(given.knots) if given.knots else None,
        "horizon": given.horizon,
        "target": r_table(target.columns, len(target)),
        "weights": target.weights,
        "has_offset": target.has_offset,
        "has_rates": bool(trial.formula.offsets) and trial.outcomes[0].family.offset_is_exposure,
        "posterior": posterior_for_r(found.posterior),
        "checked_draws": _DRAWS,
        "fitted_draws": fitted_draws(len(found.league_draws)) + 1,
        "arm_times": np.array([arm.time or np.nan for arm in found.summary.arms]),
        "pairs": np.array(pairs) + 1,
        "indirect": np.array([found.league.index(effect) + 1 for effect in indirect]),
        "run": run_for_r(found, {}) | {"draws": found.league_draws},
        "syntheses": _syntheses(found),
        "times": times,
    }
    if spec.target_study is None:
        request["target_studies"] = r_column(take(studies, cast(Array, target.trial_rows)))
    settings = ("treatment", "study_id", "target_study", "knot_placement", "scale", "conf_level")
    request |= {name: getattr(spec, name) for name in (*settings, "pooling", "synthesis")}
    return call_r("network", request)[0] | {"beyond": BEYOND_R}


def _moments_check(moments: Answer) -> Check:
    rules = tolerances()["population"]
    return largest_misfit(
        "the integration points have the published statistics", moments["built"],
        moments["published"], rules["statistic"] * moments["spread"], rules["reason"],
        moments["place"],
    )  # fmt: skip


def _marginal_checks(found: NetworkEstimation, answer: Answer) -> Iterator[Check]:
    """Without any reweighting of the target, whose random numbers R does not have."""
    problem, theirs = every_pair(found.problem), answer["values"]
    values, effects = cast(ArmDraws, found.arms).values, found.league_draws
    if problem.spec.target_uncertainty:
        fixed = Predictor(found.model, problem.with_settings(target_uncertainty=False))
        arms = ArmDraws.of(problem.estimand, problem.trial.endpoint.standardize(fixed))
        values, effects = arms.values, arms.effect_draws
    ours, spreads = values[: len(theirs)].reshape(len(theirs), -1), effects.std(axis=0)
    yield exact(
        "each treatment's values in the target", ours, theirs, "single", np.abs(theirs).max()
    )
    name = "each pair's effect in each draw"
    yield exact(
        name,
        effects[: len(theirs)],
        answer["effect_draws"],
        "integration",
        np.maximum(spreads, np.abs(effects).max(axis=0)),
    )


def network_stages(found: NetworkEstimation, answer: Answer) -> Gathered:
    gathered, model = Gathered(), cast(NetworkPredictions, found.model)
    gathered.unchecked.append(
        "The draws against an independent fit, because stan_glm cannot fit a network. R checked "
        "their density, and ran the later stages on them."
    )
    if (moments := answer["moments"]) and len(moments["built"]):
        gathered.add("Data", [_moments_check(moments)])
    if model.network.fit.point_count:
        gathered.unchecked.append(
            "The published populations, beyond their numeric means, SDs and proportions in a "
            "network's file. R is given Python's integration points."
        )
    if model.network.file is None and model.network.compared:
        gathered.unchecked.append("The reading of the published study. R is given Python's.")
    ours = model.network.fit.model.density(model.draws[:_DRAWS])
    gathered.add("Posterior", [same_density("log posterior", ours, answer["log_posterior"])])
    gathered.add("Synthesis", _marginal_checks(found, answer))
    if isinstance(found, NetworkMimEstimation) and found.syntheses:
        gathered.add("Synthesis", noise_pairs(found.syntheses, found.analyses, found.league_draws))
        for name, theirs in (answer["second_stage"] or {}).items():
            python = getattr(found.analyses, name)[: len(theirs)]
            floor = np.sqrt(found.analyses.variances[0]) if name == "estimates" else 0
            gathered.add(
                "Analysis", [exact(f"second stage: {name}", python, theirs, "integration", floor)]
            )
        if not answer["second_stage"]:
            gathered.unchecked.append("The second stage, since the syntheses are too large.")
    return gathered
