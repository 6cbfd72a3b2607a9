"""A plan's TOML file, read and checked."""

import os
import re
import tomllib
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pymim.errors import InputError, listing, suggest
from pymim.options import OPTIONS, SUBSTITUTES, TABLES

_LABELS = ("name", "population", "better")
_KEYS = (
    *_LABELS,
    "index",
    *(x for x in OPTIONS if x not in SUBSTITUTES),
    *(x.alias for x in OPTIONS.values() if x.alias),
)


@dataclass(frozen=True, eq=False)
class Planned:
    name: str
    folder: str  # of its record, within the plan's
    population: str | None  # as the table names it
    better: str | None  # "lower" or "higher"
    options: dict[str, Any]


def _keys_checked(section: Any, where: str) -> dict[str, Any]:
    """As keywords, though a flag's hyphens are taken too."""
    if not isinstance(section, dict):
        raise InputError(f"{where} must be a table of options.")
    options = {key.replace("-", "_"): value for key, value in section.items()}
    for key in options:
        if key not in _KEYS:
            raise InputError(
                f"{where} has {key!r}, which a plan does not take. {suggest(key, _KEYS)}"
            )
    if len(options) < len(section):
        raise InputError(f"{where} gives an option twice, in two spellings. Remove one.")
    aliases = {option.alias: name for name, option in OPTIONS.items()}
    return {aliases.get(key, key): value for key, value in options.items()}


def _planned(number: int, given: dict[str, Any], beside: Path) -> Planned:
    # TOML has no null, so empty text takes a default away.
    options = {key: value for key, value in given.items() if value != ""}
    if lacking := [key for key in ("name", "index", "formula") if key not in options]:
        raise InputError(
            f"Analysis {number} lacks {listing(lacking)}. Add it there, or to [defaults]."
        )
    for key in options.keys() & {*_LABELS, "index", "formula", *TABLES}:
        if not isinstance(options[key], str):
            raise InputError(f"In analysis {number}, {key} must be text in quotes.")
    for key in options.keys() & {"index", *TABLES}:
        if "\0" in options[key]:
            raise InputError(f"In analysis {number}, {key} is not a file's path. Correct it.")
        options[key] = beside / os.path.expanduser(options[key])
    name, population, better = (options.pop(key, None) for key in _LABELS)
    if better not in (None, "lower", "higher"):
        raise InputError(f'In analysis {number}, better must be "lower" or "higher".')
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    folder = "-".join([f"{number:02}", *re.findall("[a-z0-9]+", plain)])[:48].rstrip("-")
    return Planned(name, folder, population, better, {"treatment": ""} | options)


def read_plan(path: Path) -> tuple[str, list[Planned]]:
    """Its title and its analyses."""
    try:
        content = path.read_bytes()
        is_wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        plan = tomllib.loads(content.decode("utf-16" if is_wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"Cannot open the plan {str(path)!r}: {error.strerror}. Check its path."
        ) from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path.name} is not UTF-8 text. Save it as that.") from error
    except (ValueError, RecursionError) as error:  # the latter from endlessly nested brackets
        raise InputError(
            f"{path.name} is not valid TOML: {error}. Put text in straight quotes, and write paths "
            "with forward slashes."
        ) from error
    if stray := sorted(plan.keys() - {"title", "defaults", "analysis"}):
        raise InputError(
            f"{path.name} has {listing(stray)} at its top. Put options under [defaults] or "
            "[[analysis]]."
        )
    if not isinstance(sections := plan.get("analysis"), list) or not sections:
        raise InputError(f"{path.name} has no analysis. Start each with a line [[analysis]].")
    defaults = _keys_checked(plan.get("defaults", {}), "[defaults]")
    analyses = [
        _planned(
            number, defaults | _keys_checked(section, f"Analysis {number}"), path.resolve().parent
        )
        for number, section in enumerate(sections, 1)
    ]
    names = [analysis.name for analysis in analyses]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"Two analyses are named {listing(twice)}. Give each a name of its own.")
    return str(plan.get("title", path.stem)), analyses
