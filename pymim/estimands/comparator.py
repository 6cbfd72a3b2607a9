"""What a result records about the published side of an indirect comparison, and how it reads."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from pymim.estimands.effects import Effect
from pymim.options import Settings
from pymim.support.serialization import optional

_SOURCES = {
    "stated": "as it was printed",
    "arms": "from the published results of each arm",
    "patients": "from the comparator study's patients",
    "curve": "from patients reconstructed from its curve and numbers at risk (Guyot and others)",
}
# What an analysis must account for, unless it is unanchored.
USUAL_ASSUMPTION = (
    "every confounder, and every covariate that modifies the effect and differs between trial and "
    "target."
)


@dataclass(frozen=True)
class PublishedMean:
    arm: str
    n: float | None
    exposure: float | None
    mean: float  # or rate, if there is an exposure


@dataclass(frozen=True)
class PublishedEvents:
    arm: str
    n: int
    events: int


@dataclass(frozen=True)
class PublishedEffect:
    outcome: str
    estimate: float
    std_error: float
    scale: str | None = optional()  # if there are several


@dataclass(frozen=True)
class CommonArmRow:
    """The common arm as we predict it in the other trial, and as it was published."""

    measure: str
    time: float | None
    estimate: float
    std_error: float
    published: float
    published_std_error: float
    p_value: float


@dataclass(frozen=True)
class Comparator:
    """The published treatment of an anchored comparison, and its effect against the anchor."""

    label: str
    anchor: str | None
    estimate: float | None
    std_error: float | None
    measure: str = ""  # the scale, in words
    source: str = "stated"  # or "arms", "patients" or "curve"
    arms: tuple[PublishedMean | PublishedEvents, ...] = ()
    # In place of `estimate` and `std_error`, where there is an effect for each cut or scale.
    by_outcome: tuple[PublishedEffect, ...] | None = optional()

    design: ClassVar[str] = "anchored"
    row_kind: ClassVar[str] = "indirect"
    assumption: ClassVar[str] = USUAL_ASSUMPTION

    def effects_on(self, outcome: str) -> tuple[PublishedEffect, ...]:
        """Every published effect against the anchor. A single one is on `outcome`."""
        if self.estimate is None or self.std_error is None:
            return self.by_outcome or ()
        return (PublishedEffect(outcome, self.estimate, self.std_error),)

    def own_effects(self, effects: Sequence[Effect]) -> Sequence[Effect]:
        """Those of our trial's effects that are reported beside the indirect ones."""
        return effects

    def own_arms(self, active: str, reference: str) -> tuple[str, ...]:
        """The arms of our trial that enter the comparison."""
        return active, reference

    def definition(self, reference: str) -> str:
        return (
            f"The comparison is indirect: it is the effect against {reference}, minus that of "
            f"{self.label} against {self.anchor} in its own study. The two control arms are "
            "assumed to have had the same treatment."
        )

    @property
    def has_patients(self) -> bool:
        return self.source in ("curve", "patients")

    def method(self, settings: Settings) -> str:
        source = _SOURCES[self.source]
        if ends := settings.comparator_interval:
            source += f", with a standard error from its 95% interval of {ends[0]:g} to {ends[1]:g}"
        return (
            "In an anchored indirect comparison (Bucher and others), the effect of "
            f"{self.label} against {self.anchor} was taken {source}, and subtracted, and the "
            "variances were added."
        )


class UnanchoredComparator(Comparator):
    """A published arm that is compared with ours directly. It has no anchor and no estimate."""

    design = row_kind = "unanchored"
    assumption = (
        "every covariate that affects the outcome, and that the studies measured it in the same "
        "way. Randomization gives no protection here: this is far stronger than an anchored "
        "comparison's assumption, cannot be checked, and is seldom met in full."
    )

    def own_effects(self, effects: Sequence[Effect]) -> Sequence[Effect]:
        return ()

    def own_arms(self, active: str, reference: str) -> tuple[str, ...]:
        return (active,)

    def definition(self, reference: str) -> str:
        return (
            "The comparison is unanchored, because no arm is common to both studies. It is valid "
            "only if it adjusts for every covariate that affects the outcome, which is a very "
            "strong assumption."
        )

    def method(self, settings: Settings) -> str:
        return (
            f"The comparison was unanchored. The outcomes of {self.label} were taken "
            f"{_SOURCES[self.source]}, and their sampling variance was added."
        )
