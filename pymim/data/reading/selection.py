"""Which columns of a large file are worth reading."""

from collections.abc import Callable, Iterable

from pymim.data.reading.table import column_name
from pymim.language.mentions import columns_in
from pymim.language.syntax import parse

# Whether to read the column of this name.
Selection = Callable[[str], bool]


def selecting(
    names: Iterable[str | None], conditions: Iterable[str | None], also: Selection | None = None
) -> Selection:
    """The columns named, or used in the R conditions, in any case; and those that `also` takes."""
    used = [name for text in conditions if text for name in columns_in(parse(text))]
    folded = {column_name(name).casefold() for name in (*names, *used) if name}
    return lambda name: column_name(name).casefold() in folded or bool(also and also(name))
