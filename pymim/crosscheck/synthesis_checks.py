"""Checks of the synthesis, which Python runs on the draws that R used."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymim.bridge.r_engine import Answer
from pymim.crosscheck.checks import Check, Pair, exact
from pymim.crosscheck.replay import replaying
from pymim.stages import drawing
from pymim.stages.analysis import Analyses
from pymim.stages.planning import counts_suffice
from pymim.stages.prediction import BLOCK
from pymim.stages.synthesis import Syntheses
from pymim.support.arrays import Array


def _shared_outcomes(syntheses: Syntheses, shared: Answer) -> Check:
    predictor = syntheses.predictor
    theirs = np.array(shared["outcomes"])
    count, rows = len(theirs), theirs.shape[-1]
    tile = next(predictor.tiles(0, 0, drawing.precision_of(predictor, syntheses.plan)))
    variates = replaying({name: np.array(values) for name, values in shared.items()})
    first = replace(
        tile,
        draws=slice(0, count),
        predict=lambda _: [mu[:count, :rows] for mu in tile.means],
        aux=[aux[:count] for aux in tile.aux],
        weights=None,
        risks=tile.risks and tile.risks[:count].of_first_rows(rows),
    )
    ours = drawing.fixed_batch(predictor, variates, first).y
    return exact(
        "outcomes from the same random numbers",
        np.stack(ours, axis=1).reshape(theirs.shape),
        theirs,
        "iterative",
        theirs.std() or 1,
    )


def exact_synthesis_checks(syntheses: Syntheses, evidence: Answer) -> Iterator[Check]:
    expected = evidence["expected"].reshape(syntheses.means.shape)
    yield exact(
        "expected means of the syntheses",
        syntheses.expected_means,
        expected,
        "single",
        expected.std(axis=0),
    )
    drawn_as_counts = syntheses.design == "resampled" and counts_suffice(syntheses.predictor)
    if evidence["mim"]["shared"] and not drawn_as_counts:
        yield _shared_outcomes(syntheses, evidence["mim"]["shared"])


def mean_pair(name: str, terms: Array, known: float, normal_sd: float) -> Pair:
    """`terms` has a row a synthesis. Heavy tails may widen the error that normal noise has."""
    by_synthesis = terms.reshape(len(terms), -1).mean(axis=1)
    spread = max(by_synthesis.std(), normal_sd * np.sqrt(len(terms) / terms.size))
    return Pair(name, float(terms.mean()), known, spread / np.sqrt(len(terms)), "Synthesis")


def noise_pairs(syntheses: Syntheses, evidence: Answer) -> Iterator[Pair]:
    """Python's synthetic means, standardized by R's expectation and variance, are white noise."""
    expected, variance = (
        values.reshape(syntheses.means.shape)
        for values in (evidence["expected"], evidence["mim"]["noise"])
    )
    noise = (syntheses.means - expected) / np.sqrt(np.maximum(variance, 1e-300))
    yield mean_pair("synthesis noise: mean", noise, 0, 1)
    yield mean_pair("synthesis noise: variance", noise**2, 1, np.sqrt(2))
    products = {
        "arms": noise[:, :, 1:] * noise[:, :, :-1],
        "subgroups": noise[:, 1:] * noise[:, :-1],
        # Each block of syntheses has a random stream of its own.
        "syntheses": noise[BLOCK:] * noise[:-BLOCK],
    }
    for between, terms in products.items():
        if terms.size:
            yield mean_pair(f"synthesis noise: correlation of {between}", terms, 0, 1)


def _paired(name: str, ours: Array, theirs: Array, stage: str, least: float = 0.0) -> Pair:
    error = max((ours - theirs).std(ddof=1) / np.sqrt(len(ours)), least)
    return Pair(name, float(ours.mean()), float(theirs.mean()), float(error), stage)


def analysis_pairs(ours: Analyses, theirs: Analyses) -> Iterator[Pair]:
    """On the same draws, the two engines' syntheses differ only by their own noise."""
    scale = np.diag(theirs.within)
    yield _paired(
        "v-bar on the same draws, relative to R's",
        (ours.variances / scale).mean(axis=1),
        (theirs.variances / scale).mean(axis=1),
        "Analysis",
        least=1e-6,
    )


def reweighting_pair(ours: Array, theirs: Array, fixed: Array) -> Pair:
    """All are (draws, effects): under each engine's random weights, and without weights."""
    python, r = (((side - fixed) / fixed.std(axis=0)) ** 2 for side in (ours, theirs))
    name = "target's sampling variance, relative to the posterior's"
    return _paired(name, python.mean(axis=1), r.mean(axis=1), "Synthesis", least=1e-9)
