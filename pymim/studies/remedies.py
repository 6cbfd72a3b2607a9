"""Designs in which the plain analysis is biased, each with the analysis that should mend it."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymim.errors import EstimationError
from pymim.stages.effects import Effects
from pymim.studies.cases import Case, Rng
from pymim.studies.replicate import FIGURES, Row
from pymim.support.randomness import Stream, derived_seed, generator

Analysis = Callable[[Case, int], Effects]  # from a data set and a seed


@dataclass(frozen=True)
class Remedy:
    name: str
    case: Callable[[Rng], Case]
    plain: Analysis
    mended: Analysis

    def key(self, replicate: int) -> tuple[int, int]:
        return zlib.crc32(self.name.encode()), replicate

    def data_set(self, seed: int, replicate: int) -> Case:
        return self.case(generator(seed, Stream.DATA, *self.key(replicate)))


def remedy_replicate(remedy: Remedy, task: tuple[str, int, int]) -> list[Row]:
    name, replicate, seed = task
    key, case, rows = remedy.key(replicate), remedy.data_set(seed, replicate), []
    for label, analyse in {"plain": remedy.plain, "mended": remedy.mended}.items():
        try:
            effect = analyse(case, derived_seed(seed, Stream.REPLICATE, *key)).effect
            figures = {figure: getattr(effect, figure) for figure in FIGURES}
        except EstimationError:
            figures = dict.fromkeys(FIGURES, np.nan)
        labels = {"design": name, "analysis": label, "replicate": replicate}
        rows.append(labels | {"truth": case.truths[0]} | figures)
    return rows
