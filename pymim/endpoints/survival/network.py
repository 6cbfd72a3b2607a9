"""Times to an event in a network meta-regression. Each study has a baseline hazard of its own."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import special

from pymim.endpoints.survival.curves import time_grid
from pymim.endpoints.survival.knots import knots_with_events
from pymim.endpoints.survival.model import SurvivalFamily
from pymim.endpoints.survival.network_likelihood import PublishedTimesStudy
from pymim.endpoints.survival.published import listed_patients, unit_notices
from pymim.endpoints.survival.reading import steady_horizon
from pymim.errors import InputError, Notice, listing, opt
from pymim.models.kaplan_meier import RiskSets
from pymim.models.model_check import ModelCheck, judged, not_run, p_words
from pymim.models.network import Study
from pymim.models.regression import Family
from pymim.options import Inputs
from pymim.populations.arms import matching_level
from pymim.populations.patients import different_endpoints
from pymim.populations.trial import Trial
from pymim.published.network.arms import (
    ArmName,
    NetworkOutcomes,
    ObservedStudy,
    StudyArm,
    arm_averages,
)
from pymim.published.network.reading import prefixed, study_columns
from pymim.published.tables.entries import Statistics
from pymim.reading.expressions.values import MISSING, as_factor
from pymim.reading.files import open_table
from pymim.reading.table import Table
from pymim.specification import Specification
from pymim.support.arrays import Array

_ROUNDING, _PROPORTIONAL_LEVEL = 0.03, 0.01
_PERIODS, _FITTING_ROUNDS = 5, 20
_TINY = 1e-12  # in place of a count of zero
_LEAST_SIZE = 1.0  # the root of the information below which a trend is not tested


def data_ends(arms: Sequence[StudyArm], target_study: str | None) -> dict[str, float]:
    """For each treatment, the time up to which both it and the target's baseline were observed."""
    ends: dict[str, float] = {}
    for arm in arms:
        ends[arm.treatment] = max(ends.get(arm.treatment, 0), arm.results[:, 0].max())
    baseline = max(arm.results[:, 0].max() for arm in arms if arm.study == target_study)
    return {treatment: float(min(end, baseline)) for treatment, end in ends.items()}


def _patients_by_arm(
    table: Table, trial: Trial, spec: Specification, notices: list[Notice]
) -> Iterator[tuple[ArmName, Array]]:
    column = next((x for x in table.names if x.lower() in study_columns(spec)), None)
    if column is None:
        raise InputError(f"With {opt.network}, {table.name} needs a column 'study'. Add it.")
    factor = as_factor(table.column(column, notices, as_labels=True))
    if (factor.codes == MISSING).any():
        raise InputError(f"{table.locate(int(factor.codes.argmin()))} has no study. Fill it in.")
    for study in factor.used_levels():
        rows, own = np.flatnonzero(factor.codes == factor.levels.index(study)), list[Notice]()
        arms, unit = listed_patients(table.take(rows), own)
        notices += prefixed([*own, *unit_notices(arms, unit, trial)], study)
        yield from (((study, label), y) for label, y in arms.items())


def _events_by_period(
    arms: Sequence[StudyArm], study: Study, point: Array
) -> Iterator[tuple[Array, Array]]:
    """Each arm's observed and expected events, in periods that share the study's events equally."""
    events = np.concatenate([arm.results[arm.results[:, 1] == 1, 0] for arm in arms])
    ends = np.append(np.quantile(events, np.arange(1, _PERIODS) / _PERIODS), np.inf)
    (eta,), aux = study.split(point[None])
    for arm, rows in zip(arms, study.arms, strict=True):
        y, ratios = arm.results, np.exp(eta[rows])
        times, places = np.unique(np.minimum(y[:, :1], ends), return_inverse=True)
        baseline = np.exp(cast(SurvivalFamily, study.family).shift(times, aux)[0])
        if arm.rows is None:  # a patient has the hazard of the population's survivors
            logs = special.logsumexp(-np.outer(baseline, ratios), axis=1, b=study.weights[rows])
            totals = -logs[places].sum(axis=0)
        else:
            totals = ratios @ baseline[places]
        observed = np.bincount(ends.searchsorted(y[:, 0]), y[:, 1], _PERIODS)
        yield observed, np.diff(totals, prepend=0)


def _proportionality_test(arms: Sequence[StudyArm], study: Study, point: Array) -> float | None:
    """A score test of a trend in each arm's observed over expected events. The arms' own hazards
    would not do, since their ratio drifts even if the model holds."""
    observed, expected = map(np.array, zip(*_events_by_period(arms, study, point), strict=True))
    expected = expected.clip(_TINY)
    for axis in (0, 1) * _FITTING_ROUNDS:  # gives each period and each arm a level of its own
        expected *= np.expand_dims(observed.sum(axis).clip(_TINY) / expected.sum(axis), axis)
    arm, period = np.indices(observed.shape).reshape(2, -1)
    roots, members = np.sqrt(expected).reshape(-1, 1), np.eye(len(arms))[arm]
    levels = roots * np.hstack([members, np.eye(_PERIODS)[period]])
    trends = roots * members * period[:, None]
    axes, sizes, _ = np.linalg.svd(trends - levels @ np.linalg.lstsq(levels, trends)[0], False)
    scores = ((observed - expected) / np.sqrt(expected)).ravel() @ axes[:, sizes > _LEAST_SIZE]
    return float(special.chdtrc(len(scores), scores @ scores)) if len(scores) else None


class TimesInNetwork(NetworkOutcomes):
    published_study = PublishedTimesStudy
    has_baselines = True

    def published_results(
        self, statistics: dict[ArmName, Statistics], inputs: Inputs,
        trial: Trial, spec: Specification, notices: list[Notice],
    ) -> tuple[dict[ArmName, Any], dict[str, Table]]:  # fmt: skip
        if inputs.comparator_data is None:
            raise InputError(
                f"With Surv(), {opt.network} needs the published studies' patients: study, arm, "
                f"time and event. Give them as {opt.comparator_data}; `pymim reconstruct` makes "
                "them from a published curve."
            )
        wanted = ("study", "time", "event", "arm")
        table = open_table(inputs.comparator_data, "the published patients", spec, wanted)
        notices += [*table.notices, *different_endpoints(trial.table, table)]
        found, (studies, treatments) = {}, zip(*statistics, strict=True)
        for (study, label), y in _patients_by_arm(table, trial, spec, notices):
            name = (
                matching_level(study, studies) or study,
                matching_level(label, treatments) or label,
            )
            if name not in statistics or name in found:
                raise InputError(
                    f"{table.name} has the arm {label!r} of {study!r}, which has no row of its own "
                    "in the network. Add one, spell it alike, or remove those patients."
                )
            found[name] = y
            for key, words, count in (("n", "patients", len(y)), ("sum", "events", y[:, 1].sum())):
                if abs((stated := statistics[name].get(key, count)) - count) > _ROUNDING * len(y):
                    message = (
                        f"The arm {label!r} of {study!r} has {stated:g} {words} in the network, "
                        f"but {count:g} in {table.name}, whose rows are used. Check both."
                    )
                    notices.append(Notice("published-count", message))
        if absent := [f"{x[1]} of {x[0]}" for x in statistics if x not in found]:
            raise InputError(f"{table.name} has no patients for {listing(absent)}. Add them.")
        return found, {"comparator_data": table}

    def size_and_events(self, arm: StudyArm) -> tuple[float, float]:
        return len(arm.results), float(arm.results[:, 1].sum())

    def with_horizon(
        self, spec: Specification, arms: Sequence[StudyArm], notices: list[Notice]
    ) -> Specification:
        ends = data_ends(arms, spec.target_study)
        shortest = min(ends, key=ends.__getitem__)
        horizon = spec.horizon or ends[shortest]
        target = [x for x in arms if x.study == spec.target_study]
        if not any((x.results[x.results[:, 1] == 1, 0] <= horizon).any() for x in target):
            raise InputError(
                f"The study {spec.target_study!r} has no event by the horizon, {horizon:g}. Give "
                f"{opt.horizon} in the units of the times."
            )
        if horizon > ends[shortest]:
            message = (
                f"The horizon, {horizon:g}, is beyond {ends[shortest]:g}, where the follow-up of "
                f"{shortest!r} or of the study {spec.target_study!r} ends. Past that, the answer "
                "rests on the family's form, which the data cannot check. Try other families, or "
                f"lower {opt.horizon}."
            )
            notices.append(Notice("beyond-follow-up", message))
        return replace(spec, horizon=horizon)

    def family(self, trial: Trial, spec: Specification, arms: Sequence[StudyArm]) -> Family:
        y = np.vstack([arm.results for arm in arms])
        if not y[:, 1].any():
            raise InputError(f"The study {arms[0].study!r} has no events. Leave it out.")
        knots = knots_with_events(spec.knots, y[y[:, 1] == 1, 0]) if spec.knots else None
        family = cast(SurvivalFamily, trial.outcomes[0].family)
        adaptive = spec.knot_placement == "adaptive"
        try:
            return family.adapted_to(y, knots, adaptive, spec.horizon)
        except InputError as error:
            raise InputError(f"In the study {arms[0].study!r}: {error}") from error

    def intercept_centre(self, trial: Trial, arms: Sequence[StudyArm]) -> float:
        return trial.outcomes[0].family.prior_units(np.vstack([x.results for x in arms]))[0]

    def levels(self, trial: Trial, models: Sequence[Study], points: Array) -> Array:
        """At our median event time. Under proportional hazards, a log cumulative hazard."""
        y, found = trial.outcomes[0].y, []
        for at, study in enumerate(models):
            family = cast(SurvivalFamily, study.family)
            aux = study.split(points[:, study.positions])[1]
            shifts = family.shift(np.median(y[y[:, 1] == 1, :1], axis=0), aux)
            found.append(shifts + family.eta_factor(aux) * points[:, [at]])
        return np.hstack(found)

    def prepared(self, trial: Trial, spec: Specification, target_family: Family) -> Trial:
        grid = time_grid(float(spec.horizon or 0), cast(SurvivalFamily, target_family).kinks)
        return replace(trial, endpoint=replace(cast(Any, trial.endpoint), grid=grid))

    def observed(
        self, trial: Trial, arms: Sequence[StudyArm], study: Study, points: Array
    ) -> ObservedStudy:
        """At the study's median event time, where differences show best, if enough are at risk."""
        y, family = np.vstack([arm.results for arm in arms]), cast(SurvivalFamily, study.family)
        times = np.array(
            [min(np.median(y[y[:, 1] == 1, 0]), *(steady_horizon(x.results) for x in arms))]
        )
        curves, influences = zip(*(RiskSets(arm.results).curve(times) for arm in arms), strict=True)
        eta, aux = study.split(points)
        z = family.shift(times, aux) + family.eta_factor(aux) * eta
        survival = family.standard_survival(z, aux)
        errors = [float(np.linalg.norm(x)) for x in influences]
        return ObservedStudy(
            "survival",
            np.ravel(curves).tolist(),
            errors,
            arm_averages(study, survival),
            float(times[0]),
        )

    def checks(
        self, studies: dict[str, list[StudyArm]], models: Sequence[Study], mode: Array
    ) -> Iterator[ModelCheck]:
        name = "proportional hazards"
        if not cast(SurvivalFamily, models[0].family).has_proportional_hazards:
            return
        points = (mode[study.positions] for study in models)
        found = map(_proportionality_test, studies.values(), models, points)
        tests = zip(studies, found, strict=True)
        if not (p_values := {study: p for study, p in tests if p is not None}):
            yield not_run(name, "no study has enough events in two arms")
            return
        fishers = -2 * np.log(np.maximum([*p_values.values()], 1e-300)).sum()
        p = float(special.chdtrc(2 * len(p_values), fishers))
        worst = min(p_values, key=p_values.__getitem__)
        finding = f"{p_words(p)} for a change in the studies' hazard ratios, above all in {worst!r}"
        warning = Notice(
            "hazards-not-proportional",
            f"The model takes each treatment's hazard ratio as constant ({finding}), so the curves "
            f"and the effects may be biased. Compare {opt.family('lognormal')} or loglogistic, "
            "whose hazard ratios wane, and look at plot('network-curves').",
        )
        yield judged(name, p, finding, warning if p < _PROPORTIONAL_LEVEL else None)
