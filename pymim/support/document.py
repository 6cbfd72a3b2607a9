"""What every command's result has: a JSON document, and a summary to read."""

import json
import os
from abc import ABC, abstractmethod
from typing import Any

SCHEMA = 1
Folder = str | os.PathLike[str]


class Text(str):
    """Text that a notebook or prompt shows as it is, without quotes."""

    __repr__ = str.__str__


def json_text(document: dict[str, Any]) -> str:
    """NaN is not JSON, and no result may hold one, so it raises."""
    return json.dumps(document, indent=2, allow_nan=False)


class Documented(ABC):
    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The JSON document."""

    @abstractmethod
    def summary(self) -> str: ...

    def to_json(self) -> str:
        return json_text(self.to_dict())

    def __repr__(self) -> str:
        return self.summary()
