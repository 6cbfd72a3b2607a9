"""The result of one check of a model or of the data."""

from dataclasses import dataclass
from typing import Any

from pymim.errors import Notice


@dataclass(frozen=True)
class ModelCheck:
    """One check of the model or the data. `status` is "ok", "doubt" or "not-run".

    A check in doubt gives a warning, unless the analysis already allows for what it found.

    Examples
    --------
    >>> trial, target = pymim.example_data()
    >>> result = pymim.mim("y ~ trt * x1", trial, "trt", target, method="delta")
    >>> {check.name: check.status for check in result.checks}["events"]
    'ok'
    """

    name: str
    status: str
    figure: float | None
    finding: str  # the figure in words
    warning: Notice | None = None
    column: str | None = None  # of the trial, if the finding is about one

    def to_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("name", "status", "figure", "finding")}


def p_words(p: float) -> str:
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"


def judged(
    name: str, figure: float, finding: str, warning: Notice | None, warns: bool = True
) -> ModelCheck:
    """The check fails if there is a `warning`, which is raised only if `warns`."""
    status = "doubt" if warning else "ok"
    return ModelCheck(name, status, float(figure), finding, warning if warns else None)


def not_run(name: str, reason: str) -> ModelCheck:
    return ModelCheck(name, "not-run", None, reason)
