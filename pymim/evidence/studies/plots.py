"""The figures of a simulation study, and the files that a finished study writes."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import stats

from pymim.api.scenarios import METHODS
from pymim.errors import InputError
from pymim.evidence.studies.performance import measure, paired, with_error
from pymim.report.figures import GREY, PALETTE, RED, literal, panels, rendered
from pymim.report.formats import write_csv
from pymim.support.atomic import whole_file, write_whole
from pymim.support.display import json_text

_MEASURES = {"bias": "Bias", "ese": "ESE", "mse": "MSE", "coverage": "Coverage"}
_METHODS = {"mim": "MIM", "bootstrap": "Standard", "bayes": "Bayesian"}
_GAP = 0.7


def _scenario_name(name: str) -> str:
    return literal(name.replace("kappa", "κ").replace("=", " = "), 30)


def _ridge(axis: Any, estimates: pd.Series, grid: Any, base: float, colour: str) -> None:
    if estimates.nunique() > 2:
        density = stats.gaussian_kde(estimates.dropna())(grid)
        height = base + 1.15 * density / max(density.max(), 1e-300)
        axis.fill_between(
            grid, base, height, facecolor=colour, alpha=0.6, edgecolor="black", linewidth=0.6
        )


def ridgelines(replicates: pd.DataFrame) -> Figure:
    """The paper's Figure 2: the spread of the estimates, with their performance beside it."""
    keys = ["scenario", "method", "engine", "source"]
    count, scenarios = replicates.groupby(keys).ngroups, replicates["scenario"].nunique()
    figure, (axis, table) = panels(2, 5.6, 0.9 + 0.34 * (count + _GAP * scenarios))
    values = pd.concat([replicates["estimate"].dropna(), replicates["truth"]])
    low, high = values.quantile([0.001, 0.999])
    grid = np.linspace(low - 0.1 * (high - low) - 0.05, high + 0.1 * (high - low) + 0.05, 400)
    methods, both = list(replicates["method"].unique()), set(replicates["engine"]) != {"python"}
    base, ticks, labels = 0.0, [], []
    for scenario, rows in replicates.groupby("scenario", sort=False):
        top = base
        for (method, engine, source), own in rows.groupby(keys[1:], sort=False):
            base -= 1
            _ridge(axis, own["estimate"], grid, base, PALETTE[methods.index(method) % len(PALETTE)])
            truth = [own["truth"].iloc[0]] * 2
            axis.plot(truth, [base, base + 1], color=RED, linestyle="--", linewidth=1.1, zorder=5)
            side = (
                "Python" if engine == "python" else "R (recorded)" if source == "recorded" else "R"
            )
            suffix = f", {side}" if both else ""
            ticks.append(base + 0.35)
            labels.append(_METHODS.get(str(method), str(method).replace("mim-", "MIM, ")) + suffix)
            row = measure(own)
            cells = [with_error(row, name) for name in _MEASURES] + [str(row["failures"])]
            for column, cell in enumerate(cells):
                x = column + (0.5 if column < 4 else 0.25)
                text = cell.replace("-", "−")
                table.text(x, base + 0.35, text, ha="center", va="center", fontsize=8.5)
        title = _scenario_name(str(scenario))
        place = axis.get_yaxis_transform()
        axis.text(0.005, top + 0.05, title, transform=place, fontsize=9, weight="bold", va="center")
        table.axhline(top + 0.15, color=GREY, linewidth=0.5)
        base -= _GAP
    for column, header in enumerate([*_MEASURES.values(), "Failed"]):
        middle = column + (0.5 if column < 4 else 0.25)
        table.text(middle, 0.55, header, ha="center", va="center", fontsize=9, weight="bold")
    what = "log odds ratio" if set(methods) <= set(METHODS) else "effect"
    limits = (base + _GAP - 0.1, 0.9)
    label = f"Estimated marginal {what} (dashed: the truth)"
    axis.set(xlim=(grid[0], grid[-1]), ylim=limits, xlabel=label)
    axis.set_yticks(ticks, labels, fontsize=8.5)
    axis.tick_params(axis="y", length=0)
    axis.spines["left"].set_visible(False)
    note = "Monte Carlo standard errors in parentheses"
    table.set(xlim=(0, 4.5), ylim=limits, xticks=[], yticks=[], xlabel=note)
    table.spines[["left", "bottom"]].set_visible(False)
    return figure


def agreement(replicates: pd.DataFrame) -> Figure:
    """Python against R on the same data sets."""
    pairs = paired(replicates).dropna(subset=["estimate_python", "estimate_r"])
    if pairs.empty:
        raise InputError("Agreement needs results from both engines. Use engine='both'.")
    scenarios, r = list(pairs["scenario"].unique()), f"R ({pairs['source_r'].iloc[0]})"
    colours = dict(zip(scenarios, (f"C{at % 10}" for at in range(len(scenarios))), strict=True))
    figure, axes = panels(3 * pairs["method"].nunique(), 3.5, 3.5)
    for at, (method, rows) in enumerate(pairs.groupby("method", sort=False)):
        estimates, differences, errors = axes[3 * at : 3 * at + 3]
        dots = {"c": rows["scenario"].map(colours).tolist(), "s": 7, "alpha": 0.7, "linewidths": 0}
        name = _METHODS.get(str(method), str(method))
        estimates.scatter(rows["estimate_r"], rows["estimate_python"], **dots)
        estimates.set(title=f"{name}: estimates", xlabel=r, ylabel="Python")
        differences.scatter(
            (rows["estimate_r"] + rows["estimate_python"]) / 2,
            (rows["estimate_python"] - rows["estimate_r"]) / np.sqrt(rows["variance_r"]),
            **dots,
        )
        differences.axhline(0, color="black", linewidth=0.7)
        differences.locator_params(axis="x", nbins=5)  # more labels would touch
        differences.set(
            title=f"{name}: differences",
            xlabel="Mean of the two estimates",
            ylabel="Python − R, in standard errors",
        )
        errors.scatter(np.sqrt(rows["variance_r"]), np.sqrt(rows["variance_python"]), **dots)
        errors.set(title=f"{name}: standard errors", xlabel=r, ylabel="Python")
        for axis in (estimates, errors):
            axis.axline((np.mean(axis.get_xlim()),) * 2, slope=1, color="black", linewidth=0.7)
    handles = [
        Line2D([], [], color=colour, marker="o", linestyle="") for colour in colours.values()
    ]
    labels = list(map(_scenario_name, scenarios))
    columns = min(len(scenarios), 6)
    figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=8
    )
    return figure


STUDY_PLOTS = {"ridgelines": ridgelines, "agreement": agreement}


_PRINT_DPI = 300


def save_study(replicates: pd.DataFrame, document: dict[str, Any], folder: Path) -> None:
    tables = {"replicates": replicates, "performance": pd.DataFrame(document["performance"])}
    figures = {"figure2": "ridgelines"}
    if document["equivalence"]:
        tables["equivalence"] = pd.DataFrame(document["equivalence"])
        figures["agreement"] = "agreement"
    for name, table in tables.items():
        with whole_file(folder / f"{name}.csv") as temporary:
            write_csv([table], temporary)
    write_whole(folder / "results.json", json_text(document))
    for name, kind in figures.items():
        with contextlib.suppress(InputError):  # no pair succeeded
            figure = STUDY_PLOTS[kind](replicates)
            for ending in ("png", "pdf"):
                write_whole(folder / f"{name}.{ending}", rendered(figure, ending, _PRINT_DPI))
