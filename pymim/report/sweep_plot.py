"""The effect against the assumed mean of an unmeasured covariate."""

from matplotlib.figure import Figure

from pymim.errors import InputError
from pymim.outcomes.measures import MEASURES
from pymim.report.figures import BLUE, ORANGE, literal, make_room, panels
from pymim.report.forest import wrapped
from pymim.results.findings import Findings
from pymim.results.sensitivity import tipping_points


def sweep_plot(result: Findings) -> Figure:
    if not result.swept:
        raise InputError("This result has no sweep to plot. Add --unmeasured.")
    spec, means = result.problem.spec, sorted(result.swept)
    series = list(zip(*(result.swept[mean].effects for mean in means), strict=True))
    points = list(tipping_points(result.swept, spec.null or 0))
    figure, axes = panels(len(series), 6.0 if len(series) == 1 else 4.0, 3.2)
    for axis, effects in zip(axes, series, strict=True):
        first = effects[0]
        ends = [[x.conf_low for x in effects], [x.conf_high for x in effects]]
        axis.fill_between(means, *ends, color=BLUE, alpha=0.2, linewidth=0)
        axis.plot(means, [x.estimate for x in effects], "o-", color=BLUE)
        axis.axhline(spec.null or 0, color="black", linewidth=0.8, linestyle=":")
        for point in points:
            if all(point[x] == getattr(first, x) for x in ("contrast", "scale", "outcome")):
                axis.axvline(point["value"], color=ORANGE, linestyle="--")
        axis.set_title(wrapped(first.contrast), fontsize=10)
        axis.set_xlabel(literal(f"Assumed {result.sensitivity['measure'][0]}", 40))
        axis.set_ylabel(MEASURES[str(first.scale)].words.capitalize())
    make_room(figure, [axis.get_title() for axis in axes[::3]])
    return figure
