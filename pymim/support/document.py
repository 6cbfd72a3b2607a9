"""What every command's result has: a JSON document, and a summary to read."""

import json
import os
from abc import ABC, abstractmethod
from typing import Any

from pymim.support.display import Card, Displayed
from pymim.support.terminal import for_stdout

SCHEMA = 1
SEE_SUMMARY = "summary() has the details."
Document = dict[str, Any]
Folder = str | os.PathLike[str]


class Text(str):
    """Text that a notebook or prompt shows as it is, without quotes, and that prints anywhere."""

    def __str__(self) -> str:
        return for_stdout(self)

    __repr__ = __str__


def json_text(document: dict[str, Any]) -> str:
    """NaN is not JSON, and no result may hold one, so it raises."""
    return json.dumps(document, indent=2, allow_nan=False)


class Documented(Displayed, ABC):
    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The JSON document."""

    @abstractmethod
    def summary(self) -> str: ...

    def to_json(self) -> str:
        return json_text(self.to_dict())

    def __str__(self) -> str:
        return for_stdout(self.summary())

    def _card(self) -> Card:
        """The document's single values, which hold its verdict."""
        rows = [
            (name, str(value))
            for name, value in self.to_dict().items()
            if name != "schema" and isinstance(value, str | int | float)
        ]
        return Card(type(self).__name__, rows, SEE_SUMMARY)
