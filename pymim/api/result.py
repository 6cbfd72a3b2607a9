"""Findings, with the ways to show and keep them."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Literal

from pymim.estimators.methods import estimator_of
from pymim.results.findings import Findings
from pymim.support.display import SEE_SUMMARY, Card, Documented, Folder, Text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Findings, Documented):
    """Marginal effects, with the settings, diagnostics and warnings that belong to them.

    With one effect, its `estimate`, `std_error`, `conf_low` and `conf_high` are attributes.
    `tidy()` has a row an effect, `summary()` is for reading, and `to_dict()` has everything.
    """

    def _card(self) -> Card:
        spec, rows = self.problem.spec, self._warning_rows()
        for effect in self.indirect.effects if self.indirect else ():
            label, figures = effect.in_brief()
            rows.append((f"{label}, {'unanchored' if spec.unanchored else 'indirect'}", figures))
        if not spec.unanchored:
            rows += [effect.in_brief() for effect in self.effects]
        title = f"Result of {estimator_of(spec).title}, with {100 * spec.conf_level:g}% intervals"
        return Card(title, rows, SEE_SUMMARY)

    @classmethod
    def of(cls, findings: Findings) -> "Result":
        return cls(**{field.name: getattr(findings, field.name) for field in fields(findings)})

    # The reports are imported when called, since matplotlib is slow to load.

    def summary(self) -> str:
        from pymim.report.fit_summary import fit_summary

        return Text(fit_summary(self.to_dict()))

    def plot(
        self,
        kind: str = "forest",
        ax: Any = None,
        *,
        better: Literal["lower", "higher"] | None = None,
    ) -> "Figure":
        """One of forest, overlap, posterior, trace, residuals, ppc (posterior predictive check),
        weights and sensitivity; for Surv(), also curves, hazard-ratio, kaplan-meier and
        proportional-hazards.

        `ax` is a matplotlib Axes to draw on, or a sequence with one for each panel. `better` says
        if a lower or higher risk, mean or hazard is better, so that the forest's sides read
        "Favours".
        """
        from pymim.report.plots import plot

        return plot(self, kind, ax, better)

    def save(
        self,
        folder: Folder,
        *,
        overwrite: bool = False,
        export: tuple[str, ...] = (),
        title: str | None = None,
        better: Literal["lower", "higher"] | None = None,
    ) -> None:
        """Writes record.json, tables and report.html, and any further files named in `export`.

        `title` heads the report, and `better` is as in `plot`.
        """
        from pymim.report.folder import save_result

        save_result(self, folder, overwrite, export, title=title, better=better)

    def export(self, what: str, path: Folder, *, overwrite: bool = False) -> None:
        """Writes effects, means, curves, draws or syntheses as .csv or .rds, or an R script as
        .R."""
        from pymim.report.export import export

        export(self, what, path, overwrite)
