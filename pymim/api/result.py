"""Findings, with the ways to show and keep them."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

from pymim.results.findings import Findings
from pymim.support.document import Documented, Folder, Text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Findings, Documented):
    """Marginal effects, with the settings, diagnostics and warnings that belong to them.

    With one effect, its `estimate`, `std_error`, `conf_low` and `conf_high` are attributes.
    `tidy()` has a row an effect, `summary()` is for reading, and `to_dict()` has everything.
    """

    __repr__ = Documented.__repr__

    @classmethod
    def of(cls, findings: Findings) -> "Result":
        return cls(**{field.name: getattr(findings, field.name) for field in fields(findings)})

    # The reports are imported when called, since matplotlib is slow to load.

    def summary(self) -> str:
        from pymim.report.fit_summary import fit_summary

        return Text(fit_summary(self.to_dict()))

    def plot(self, kind: str = "forest") -> "Figure":
        """One of forest, overlap, posterior, trace, residuals and ppc (posterior predictive
        check); for Surv(), also curves, hazard-ratio, kaplan-meier and proportional-hazards."""
        from pymim.report.plots import plot

        return plot(self, kind)

    def save(
        self,
        folder: Folder,
        *,
        overwrite: bool = False,
        export: tuple[str, ...] = (),
        title: str | None = None,
    ) -> None:
        """Writes record.json, tables and report.html, and any further files named in `export`."""
        from pymim.report.folder import save_result

        save_result(self, folder, overwrite, export, title=title)

    def export(self, what: str, path: Folder, *, overwrite: bool = False) -> None:
        """Writes effects, means, curves, draws or syntheses as .csv or .rds, or an R script as
        .R."""
        from pymim.report.export import export

        export(self, what, path, overwrite)
