"""One seed gives each stage a stream of its own, so that no stage disturbs another."""

import enum
import secrets

import numpy as np


class Stream(enum.IntEnum):
    """These numbers are part of what a seed means: never renumber them."""

    SAMPLER = 1
    SYNTHESIS = 2
    POOLING = 3
    BOOTSTRAP = 4
    TARGET_WEIGHTS = 5
    DATA = 6
    R = 7
    IMPUTATION = 8
    PLOTS = 9
    REPLICATE = 10
    MODELS = 11
    MISSING_OUTCOMES = 12
    COMPARATOR = 13


def new_seed() -> int:
    return secrets.randbelow(2**31 - 1)


def generator(seed: int, stream: Stream, *key: int) -> np.random.Generator:
    sequence = np.random.SeedSequence(seed, spawn_key=(int(stream), *key))
    return np.random.Generator(np.random.SFC64(sequence))


def derived_seed(seed: int, stream: Stream, *key: int) -> int:
    """A seed for another library, small enough for R's integers."""
    return int(generator(seed, stream, *key).integers(2**31 - 1))
