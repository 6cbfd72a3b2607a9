"""Draws synthetic outcomes, tile by tile (the paper's equation 4). A seed replays them exactly."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymim.errors import EstimationError
from pymim.stages.planning import Plan, counts_suffice
from pymim.stages.prediction import BLOCK, Predictor, Tile
from pymim.stages.row_arithmetic import at_picks, correlated_normals, pick_rows
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, generator

_BATCH = 2**16
_COUNTS, _ROWS = 1, 2  # sub-streams


@dataclass(frozen=True, eq=False)
class Batch:
    """Outcomes for some syntheses, each (syntheses, rows); rows past `counts` are padding."""

    tile: Tile
    draws: slice
    picks: Array | None  # which of the tile's rows were drawn; None for each row once
    counts: Array | None
    y: list[Array]
    expected: list[Array] | None = None  # the sums of each outcome's means, for fixed rows
    events: Array | None = None  # their number in each synthesis, if counted as they were drawn


def draw_outcomes(
    predictor: Predictor,
    rng: np.random.Generator,
    tile: Tile,
    draws: slice,
    means: list[Array],
    aux: list[Array],
) -> list[Array]:
    if predictor.correlation is None:
        try:
            return [tile.families[0].draw(rng, means[0], aux[0])]
        except ValueError as error:
            raise EstimationError(
                f"The model predicts a mean of {means[0].max():.3g} for a target row, too large to "
                f"simulate. Check the target's units, and for covariates far outside the trial's."
            ) from error
    latent = correlated_normals(rng, predictor.correlation[draws], means[0].shape[1])
    return [
        special.ndtr(-latent[:, at]) < mu if family.is_binary else mu + aux[at] * latent[:, at]
        for at, (family, mu) in enumerate(zip(predictor.families, means, strict=True))
    ]


def precision_of(predictor: Predictor, plan: Plan) -> type:
    """Single precision halves the time, and shifts a risk by under 1e-6."""
    return np.float32 if plan.size is None and counts_suffice(predictor) else np.float64


def fixed_batch(predictor: Predictor, rng: np.random.Generator, tile: Tile) -> Batch:
    if tile.risks:
        outcomes, events, expected = tile.risks.draw(rng)
        return Batch(tile, tile.draws, None, None, [outcomes], [expected], events)
    y = draw_outcomes(predictor, rng, tile, tile.draws, tile.means, tile.aux)
    return Batch(tile, tile.draws, None, None, y, list(map(tile.total, tile.means)))


def _resampled_batches(
    predictor: Predictor, rng: np.random.Generator, tile: Tile, counts: Array
) -> Iterator[Batch]:
    """`counts` says how many of the tile's rows each of its draws takes."""
    step = max(1, _BATCH // max(int(counts.max()), 1))
    for start in range(0, len(counts), step):
        part = slice(start, min(start + step, len(counts)))
        draws = slice(tile.draws.start + part.start, tile.draws.start + part.stop)
        weights = tile.weights
        if weights is not None and weights.ndim == 2:
            weights = weights[part]
        picks = pick_rows(rng, weights, len(tile.rows), (len(counts[part]), counts[part].max()))
        means = [at_picks(mu[part], picks) for mu in tile.means]
        y = draw_outcomes(predictor, rng, tile, draws, means, [aux[part] for aux in tile.aux])
        yield Batch(tile, draws, picks, counts[part], y)


def batches(
    predictor: Predictor, plan: Plan, group: int, arm: int, only_block: int | None = None
) -> Iterator[Batch]:
    seed = predictor.first_stage.spec.seed
    blocks = predictor.blocks if only_block is None else range(only_block, only_block + 1)
    streams = {block: generator(seed, Stream.SYNTHESIS, group, arm, block) for block in blocks}
    chunk_counts: dict[int, Array] = {}
    for tile in predictor.tiles(group, arm, precision_of(predictor, plan), blocks):
        rng = streams[tile.block]
        if plan.size is None or plan.expected is None:
            yield fixed_batch(predictor, rng, tile)
            continue
        if tile.chunk == 0:
            shares = plan.expected.chunk_weights[group][tile.draws]
            chunk_counts[tile.block] = rng.multinomial(
                plan.size, shares / shares.sum(axis=1, keepdims=True)
            )
        yield from _resampled_batches(predictor, rng, tile, chunk_counts[tile.block][:, tile.chunk])


def event_counts(predictor: Predictor, size: int, marginal_risks: Array) -> Array:
    """By cell. Rows drawn at random have independent events, each at the marginal risk."""
    rng = generator(predictor.first_stage.spec.seed, Stream.SYNTHESIS, _COUNTS)
    return rng.binomial(size, np.clip(marginal_risks, 0, 1))


def rows_given_events(
    predictor: Predictor, group: int, arm: int, draw: int, events: int, size: int
) -> tuple[Array, Array]:
    """Target rows and their outcomes, given how many of them had the event (Bayes' rule)."""
    block, at = divmod(draw, BLOCK)
    risks, weights = [], []
    for tile in predictor.tiles(group, arm, blocks=range(block, block + 1)):
        risks.append(tile.means[0][at].copy())
        weights.append(
            np.broadcast_to(1.0 if tile.weights is None else tile.weights, tile.means[0].shape)[
                at
            ].copy()
        )
    risk, weight = np.concatenate(risks), np.concatenate(weights)
    rng = generator(predictor.first_stage.spec.seed, Stream.SYNTHESIS, _ROWS, group, arm, draw)
    picks = [
        pick_rows(rng, weight * chance, len(risk), (1, count))[0]
        for chance, count in ((risk, events), (1 - risk, size - events))
    ]
    order = rng.permutation(size)
    return predictor.target.groups[group].rows[np.concatenate(picks)][order], order < events
