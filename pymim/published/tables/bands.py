"""Thresholds and bands of a measure, such as "≥ 65" and "65-74", and the cuts that they imply."""

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

from pymim.errors import InputError
from pymim.support.arrays import Array

SHARE_ROUNDING = 0.02  # by which published proportions may miss a total of one
_X = r"(-?\d+(?:\.\d+)?)"
_ONE_SIDED = {
    rf"(?:>=|at least) ?{_X}|{_X} ?(?:\+|(?:or|and) (?:more|older|over|above|higher))": ">=",
    rf"(?:<=|at most) ?{_X}|{_X} ?or (?:less|fewer|younger|under|below|lower)": "<=",
    rf"(?:>|over|above|more than|older than) ?{_X}": ">",
    rf"(?:<|under|below|less than|younger than) ?{_X}": "<",
}
_TWO_SIDED = rf"(?:between |from )?(>=|>)? ?{_X} ?(?:to|and|-|,|(?=<)) ?(<=|<)? ?{_X}"


@dataclass(frozen=True)
class Band:
    low: float = -math.inf
    high: float = math.inf
    has_low: bool = True
    has_high: bool = True

    def __str__(self) -> str:
        sides = [
            (">=" if self.has_low else ">", self.low),
            ("<=" if self.has_high else "<", self.high),
        ]
        return " and ".join(f"{sign} {x:.10g}" for sign, x in sides if math.isfinite(x))

    def holds(self, values: Array) -> Array:
        above = values >= self.low if self.has_low else values > self.low
        return above & (values <= self.high if self.has_high else values < self.high)


@dataclass(frozen=True)
class Cut:
    below: Band  # open at its lower end
    share: float
    is_exact: bool = False  # the formula has this cut, so its share must be met


def plain_signs(text: str) -> str:
    text = re.sub("[≥⩾≧]", ">=", re.sub("[≤⩽≦]", "<=", re.sub("[−–—‐‑]", "-", text)))
    return re.sub(r"(?<=\d)·(?=\d)", ".", " ".join(text.split()))


def split_band(text: str) -> tuple[str, Band | None]:
    """The words before a band that ends the text, and that band."""
    text, start = plain_signs(text).casefold(), r"(?:(?<![\w.<>=-])|(?=[<>]))"
    if found := re.search(rf"([(\[]){_X}, ?{_X}([)\]])$", text):  # as R's cut() writes them
        band = Band(float(found[2]), float(found[3]), found[1] == "[", found[4] == "]")
        return text[: found.start()], band
    text = re.sub(r"\(([^()]*)\)$", r"\1", text)
    if (found := re.search(rf"{start}{_TWO_SIDED}$", text)) and float(found[2]) < float(found[4]):
        band = Band(float(found[2]), float(found[4]), found[1] != ">", found[3] != "<")
        return text[: found.start()], band
    for pattern, sign in _ONE_SIDED.items():
        if found := re.search(rf"{start}(?:{pattern})$", text):
            value, closed = float(found[found.lastindex or 1]), "=" in sign
            if ">" in sign:
                return text[: found.start()], Band(low=value, has_low=closed)
            return text[: found.start()], Band(high=value, has_high=closed)
    return text, None


def read_band(text: str) -> Band | None:
    before, band = split_band(text)
    return None if before.strip() else band


def _adjoin(lower: Band, upper: Band) -> bool:
    """As "65-74" and "75-84" do, or "25-29.9" and "≥ 30"."""
    distance = upper.low - lower.high
    step = 10.0 ** -max(len(f"{x:.10g}".partition(".")[2]) for x in (upper.low, lower.high))
    return distance == 0 or (0 < distance <= 1.001 * step and lower.has_high and upper.has_low)


def cuts_of(shares: Mapping[Band, float], what: str) -> list[Cut]:
    """The share below each edge, found by adding up bands from either end."""
    bands = sorted(shares, key=lambda band: (band.low, band.high))
    under: dict[Band, float] = {}  # the share below a band
    total = sum(shares.values())
    is_chain = len(bands) > 1 and all(map(_adjoin, bands, bands[1:]))
    is_open = math.isinf(bands[0].low) and math.isinf(bands[-1].high)
    if is_chain and abs(total - 1) <= SHARE_ROUNDING:
        shares = {band: share / total for band, share in shares.items()}
        under[bands[0]] = 0.0
    elif is_chain and (is_open or total > 1):
        raise InputError(
            f"The bands of {what} add up to {total:.0%}. Correct them, or add a row 'Missing'."
        )
    under |= {band: 0.0 for band in bands if math.isinf(band.low)}
    for band in bands:
        if lower := next((x for x in under if _adjoin(x, band)), None):
            under.setdefault(band, under[lower] + shares[lower])
    for band in reversed(bands):
        upper = next((x for x in under if _adjoin(band, x)), None)
        if math.isinf(band.high) or upper:
            under.setdefault(band, (under[upper] if upper else 1) - shares[band])
    cuts: dict[Band, float] = {}
    for band in bands:
        if band not in under:
            raise InputError(
                f"{what} has the band {band}, but not the share below or above it. Add that."
            )
        if math.isfinite(band.low):
            cuts.setdefault(Band(high=band.low, has_high=not band.has_low), under[band])
        if math.isfinite(band.high) and not any(_adjoin(band, x) for x in bands):
            edge = Band(high=band.high, has_high=band.has_high)
            cuts.setdefault(edge, under[band] + shares[band])
    edges = sorted(cuts, key=lambda edge: (edge.high, edge.has_high))
    rising = [0.0, *(cuts[edge] for edge in edges), 1.0]
    if any(a > b + 1e-9 for a, b in itertools.pairwise(rising)):
        raise InputError(f"The thresholds of {what} contradict one another. Correct them.")
    return [Cut(edge, min(max(round(cuts[edge], 12), 0), 1)) for edge in edges]
