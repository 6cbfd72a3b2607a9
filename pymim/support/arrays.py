"""The array alias used in annotations. Docstrings and field comments give shapes."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
