"""Gives the API reference the docstrings that pymim completes with its options at import."""

import pkgutil
from typing import Any

import griffe


class RuntimeDocstrings(griffe.Extension):
    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        if func.docstring and "{common options}" in func.docstring.value:
            func.docstring.value = pkgutil.resolve_name(func.path).__doc__
