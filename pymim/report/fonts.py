"""Fallback fonts for labels that matplotlib's own font cannot draw, such as Chinese ones."""

import contextlib
import functools
import warnings
from collections.abc import Iterable

from matplotlib import font_manager, ft2font
from matplotlib.artist import Artist
from matplotlib.text import Text

from pymim.errors import PymimWarning


@functools.cache
def _characters(path: str) -> frozenset[str]:
    with contextlib.suppress(OSError, RuntimeError):  # a damaged or unsupported font
        return frozenset(map(chr, ft2font.FT2Font(path).get_charmap()))
    return frozenset()


def _installed() -> dict[str, str]:
    """A file for each family, with sans-serif ones first. Last Resort draws only placeholders."""
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda x: ("Sans" not in x.name, x.name))
    return {x.name: x.fname for x in fonts if "lastresort" not in x.name.lower().replace(" ", "")}


@functools.cache
def _fallbacks(lacking: frozenset[str]) -> tuple[list[str], bool]:
    """The families that have these characters, and whether they have them all."""
    families = []
    for family, path in _installed().items():
        if found := lacking & _characters.__wrapped__(path):
            families.append(family)
            if not (lacking := lacking - found):
                break
    return families, not lacking


def add_fallback_fonts(artists: Iterable[Artist]) -> None:
    texts = [x for artist in artists for x in artist.findobj(Text) if not x.get_text().isascii()]
    lacking = frozenset(
        character
        for text in texts
        for character in set(text.get_text())
        - _characters(font_manager.findfont(text.get_fontproperties()))
        if character.isprintable()
    )
    if not lacking:
        return
    families, is_complete = _fallbacks(lacking)
    for text in texts:
        text.set_fontfamily([*dict.fromkeys([*text.get_fontfamily(), *families])])
    if not is_complete:
        warnings.warn(
            "No installed font has every character of the labels, so the plots show some as boxes. "
            "Install one that does, such as Noto Sans CJK, and delete matplotlib's font cache, "
            "fontlist-*.json; or use other labels.",
            PymimWarning,
            stacklevel=1,
        )
