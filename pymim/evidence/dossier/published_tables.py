"""Published tables and digitized curves: how they are read, and what is simulated from them."""

import itertools
import math
from collections.abc import Iterator
from typing import SupportsFloat

import numpy as np
import pandas as pd

from pymim.api import engine
from pymim.api.prepare import read_problem
from pymim.api.published import reconstruct_quietly
from pymim.bridge.checks import Check, exact
from pymim.bridge.session import call_r
from pymim.errors import InputError
from pymim.evidence.dossier.validation import SEED, Context, Evidence, Validation, holds, within
from pymim.evidence.studies.cases import replicate_table
from pymim.evidence.studies.example_files import STYLES, at_scans, digitize, simulated_arms
from pymim.evidence.studies.replicate import Row
from pymim.models.cox import two_arm_cox
from pymim.published.curves.digitized import SURVIVAL_NOISE, CurveAgreement
from pymim.published.curves.guyot import TIME_NOISE
from pymim.reading.expressions.values import as_factor, raw
from pymim.report.blocks import Paragraph, text_table
from pymim.report.reconstruction_summary import reconstruction_document
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, generator

_LEAST_COVERAGE = 0.92
_SHAPES = {"default": {}, "normal": {"marginals": {"x": "normal"}}}
_PRINTED = [
    ("Age, years", "", ""),
    ("  Mean (SD)", "50.0 (8.0)", "54.0 (10.0)"),
    ("  ≥ 65", "4 (4%)", "36 (12%)"),
    ("Male, n (%)", "70 (70%)", "150 (50%)"),
    ("Duration, median (IQR)†", "6.0 (4.0–9.0)", "8.0 (5.0–13.0)"),
    ("Region", "", ""),
    ("  Asia", "30 (30)", "60 (20)"),
    ("  Europe", "60 (60)", "210 (70)"),
    ("  Missing", "10 (10)", "30 (10)"),
]


def _log_moments(mean: float, sd: float) -> tuple[float, float]:
    variance = math.log1p((sd / mean) ** 2)
    return math.log(mean) - variance / 2, math.sqrt(variance)


def _skewed_replicate(task: tuple[str, int, int]) -> list[Row]:
    """The effect is 0.5, and 1 more where x is over 8. Both shapes get the same trial."""
    shape, replicate, seed = task
    rng, trt = generator(seed, Stream.DATA, replicate), np.arange(600) % 2
    x = rng.lognormal(*_log_moments(9, 5), len(trt))
    y = 0.5 * trt + (0.5 + trt) * (x > 8) + rng.standard_normal(len(trt))
    centre, spread = _log_moments(10, 6)
    truth = 0.5 + math.erfc((math.log(8) - centre) / spread / math.sqrt(2)) / 2
    index = pd.DataFrame({"y": y, "trt": trt, "x": x})
    summary = {"variable": ["x"], "mean": [10], "sd": [6]}
    problem = read_problem(
        "y ~ trt * I(x > 8)", index, "trt", target_summary=summary, method="delta", **_SHAPES[shape]
    )
    effect = engine.estimate(problem).effects.effect
    covered = effect.conf_low <= truth <= effect.conf_high
    error = effect.estimate - truth
    return [{"design": shape, "replicate": replicate, "covered": covered, "error": error}]


def _skewed_summary(context: Context) -> Evidence:
    """Coverage with a skewed covariate known by its mean and sd."""
    count = context.replicates(quick=300)
    table = replicate_table(
        _skewed_replicate, list(_SHAPES), range(1, count + 1), context.jobs, SEED
    )
    means = table.groupby("design")[["covered", "error"]].mean()

    def coverage(shape: str, name: str, suffices: bool) -> Check:
        share = float(means["covered"][shape])
        reason = f"{'At least' if suffices else 'Under'} {_LEAST_COVERAGE:.0%}, in {count} trials."
        passed = (share >= _LEAST_COVERAGE) == suffices
        return Check(name, "statistical", share, _LEAST_COVERAGE, 0.0, passed, reason)

    checks = [
        coverage("default", "coverage with the default shape", True),
        coverage("normal", "control: coverage with a normal shape", False),
    ]
    return Evidence(checks, data=means.reset_index().to_dict("records"))


def _printed_table(context: Context) -> Iterator[Check]:
    """A printed baseline table, by hand."""
    rng, size = generator(SEED, Stream.DATA), 400
    index = pd.DataFrame(
        {
            "y": rng.standard_normal(size),
            "trt": np.arange(size) % 2,
            "AGE": rng.normal(55, 9, size),
            "SEX": rng.choice(["F", "M"], size),
            "DUR": rng.lognormal(1.8, 0.6, size),
            "REGION": rng.choice(["Asia", "Europe"], size),
        }
    )
    printed = pd.DataFrame(_PRINTED, columns=["", "B (N=100)", "Placebo (N=300)"])
    formula = "y ~ trt * (AGE + SEX + DUR + REGION)"
    names = {"Duration": "DUR"}
    target = read_problem(formula, index, "trt", target_summary=printed, target_names=names).target
    age, duration = raw(target.columns["AGE"]), raw(target.columns["DUR"])

    def share(name: str, level: str) -> float:
        factor = as_factor(target.columns[name])
        return float(np.mean(factor.codes == factor.levels.index(level)))

    # Each arm's squares about its own mean, and those of the arms' means about 53.
    sd = math.sqrt((99 * 8**2 + 299 * 10**2 + 100 * 3**2 + 300 * 1**2) / 399)
    by_hand: dict[str, tuple[SupportsFloat, float]] = {
        "mean age": (age.mean(), (100 * 50 + 300 * 54) / 400),
        "sd of age": (age.std(), sd),
        "share aged 65 or more": (np.mean(age >= 65), 40 / 400),
        "share male": (share("SEX", "M"), 220 / 400),
        "share in Asia, of those with a region": (share("REGION", "Asia"), 90 / 360),
        "lower quartile of duration": (np.quantile(duration, 0.25), (4 + 3 * 5) / 4),
        "median duration": (np.median(duration), (6 + 3 * 8) / 4),
        "upper quartile of duration": (np.quantile(duration, 0.75), (9 + 3 * 13) / 4),
    }
    for name, (simulated, value) in by_hand.items():
        yield within(name, float(simulated), value, 0.002 * value, "A five-hundredth of the value.")
    yield exact("people", target.people_per_row * len(target), 400)
    yield holds("every duration is positive", bool(duration.min() > 0), True)
    yield holds("cells repeated, with both Ns", len(target.as_read), 16)


def _inconsistent_tables(context: Context) -> Iterator[Check]:
    """A printed table is read only if its numbers add up.

    Each table has 60 of 200 patients with diabetes, or a fault that must stop it being read.
    """
    index = pd.DataFrame({"y": np.sin(np.arange(60)), "trt": [0, 1] * 30, "DIAB": list("NNY") * 20})

    def share(*rows: tuple[str, ...], headers: tuple[str, ...] = ("B (N=200)",)) -> float | None:
        table = pd.DataFrame(rows, columns=["", *headers])
        try:
            target = read_problem("y ~ trt * DIAB", index, "trt", target_summary=table).target
        except InputError:
            return None
        return round(target.summary_fit[1].published, 9)

    heading, yes = ("Diab", ""), ("Y", "60 (30%)")
    subgroup = ("B (N=200)", "B, PD-L1+ (N=80)")
    crossed = ("B early (N=200)", "B late (N=80)", "C early (N=200)", "C late (N=80)")
    found = {
        "a level called N": share(heading, ("n", "200"), yes, ("N", "140 (70%)")),
        "a level in the label": share(("DIAB = N (%)", "140 (70.0)")),
        "levels between slashes": share(("Diab, no/yes", "140/60")),
        "a subgroup's column": share(("Diab", "60 (30)", "60 (75)"), headers=subgroup),
    }
    refused = {
        "a wrong percentage": share(("Diab", "60 (40%)")),
        "levels that fall short": share(heading, yes, ("N", "100 (50%)")),
        "columns that may overlap": share(("Diab", *["60 (30)", "60 (75)"] * 2), headers=crossed),
    }
    yield from [holds(f"{name} is read", x, 0.3) for name, x in found.items()]
    yield from [
        holds(f"a table with {name} is refused", x is None, True) for name, x in refused.items()
    ]


_TOLERANCE = 0.03  # in the log hazard ratio
_EVENTS_TOLERANCE = 0.02  # of the mean relative error
_SILENT_ERROR = 0.05  # the largest relative error in events that may come without a warning
_QUICK_REPLICATES, _FULL_REPLICATES = 40, 250
_CONTROL = "control: sizes only"


def _figures(arms: dict[str, Array]) -> Array:
    """The log hazard ratio, and the log of the events, on which its standard error rests."""
    events = sum(y[:, 1].sum() for y in arms.values())
    fit = two_arm_cox(arms["active"], arms["control"], "breslow")
    return np.array([fit.coefficients[0], np.log(events)])


def _errors(style: str, replicates: int) -> Array:
    """(replicates, 3): the errors in both figures, and whether there was a warning."""
    rows = []
    for replicate in range(replicates):
        rng = np.random.default_rng([SEED, replicate])
        arms = simulated_arms(rng)
        curve, at_risk = digitize(arms, STYLES[0] if style == _CONTROL else style, rng)
        if style == _CONTROL:
            at_risk = at_risk[at_risk["time"] == 0]
        found, notices = reconstruct_quietly(curve, at_risk)
        rows.append([*(_figures(found.arms) - _figures(arms)), bool(notices)])
    return np.array(rows)


def _judged(style: str, errors: Array) -> list[Check]:
    worst, events = np.abs(errors[:, 0]).max(), errors[:, 1].mean()
    return [
        within(f"{style}: worst error in the log HR", worst, 0, _TOLERANCE, "In every trial."),
        within(f"{style}: relative error in events", events, 0, _EVENTS_TOLERANCE, "On average."),
    ]


def _study(context: Context) -> Evidence:
    """Reconstructed patients give the real patients' hazard ratio and events."""
    replicates = min(context.replicates(_QUICK_REPLICATES), _FULL_REPLICATES)
    errors = {style: _errors(style, replicates) for style in (*STYLES, _CONTROL)}
    checks = [check for style in STYLES for check in _judged(style, errors[style])]
    checks += [
        holds(f"{check.name} fails", not check.passed, True)
        for check in _judged(_CONTROL, errors[_CONTROL])
    ]
    rows = [
        {
            "digitizing": style,
            "mean": float(found[:, 0].mean()),
            "sd": float(found[:, 0].std(ddof=1)),
            "worst": float(np.abs(found[:, 0]).max()),
            "within": float(np.mean(np.abs(found[:, 0]) <= _TOLERANCE)),
            "events": float(found[:, 1].mean()),
            "warned": float(found[:, 2].mean()),
        }
        for style, found in errors.items()
    ]
    formats = {
        "Digitizing": "{digitizing}",
        "Mean error": "{mean:.4f}",
        "SD": "{sd:.4f}",
        "Worst": "{worst:.4f}",
        f"Within {_TOLERANCE}": "{within:.1%}",
        "Error in events": "{events:.1%}",
        "Warned": "{warned:.1%}",
    }
    words = (
        f"The reconstructed log hazard ratio less the real patients', in {replicates} trials. It "
        f"must be within {_TOLERANCE} in each, and the events within {_EVENTS_TOLERANCE:.0%} on "
        "average. The control has no numbers at risk after time zero, and must fail both."
    )
    table = text_table(
        {name: [form.format(**row) for row in rows] for name, form in formats.items()}
    )
    return Evidence(checks, blocks=[table, Paragraph(words)], data=rows)


def _scan_errors(style: str, counted: str, told: str | None, replicates: int) -> Array:
    """As `_errors`, where the numbers are `counted` one way and pymim is `told` so, or not."""
    rows = []
    for replicate in range(replicates):
        rng = np.random.default_rng([SEED, replicate])
        arms = at_scans(simulated_arms(rng))
        tables = digitize(arms, style, rng, counted)
        found, notices = reconstruct_quietly(*tables, at_risk_counted=told)
        is_warned = any(notice.code == "reconstruction-scans" for notice in notices)
        rows.append([*(_figures(found.arms) - _figures(arms)), is_warned])
    return np.array(rows)


def _scan_study(context: Context) -> Evidence:
    """Events at scheduled scans are recovered under either convention, or there is a warning."""
    replicates = min(context.replicates(_QUICK_REPLICATES // 2), _FULL_REPLICATES)
    checks, rows = [], []
    for style, counted in itertools.product(("corners", "lower corners"), ("before", "after")):
        name = f"{style}, counted {counted}"
        told, untold = (_scan_errors(style, counted, x, replicates) for x in (counted, None))
        silent = untold[untold[:, 2] == 0, 1]
        is_safe = bool((abs(silent) <= _SILENT_ERROR).all())
        checks += [*_judged(name, told), holds(f"{name}: right or warned", is_safe, True)]
        rows.append(
            {
                "design": name,
                "sd": float(told[:, 0].std(ddof=1)),
                "worst": float(np.abs(told[:, 0]).max()),
                "events": float(told[:, 1].mean()),
                "untold_events": float(untold[:, 1].mean()),
                "warned": float(untold[:, 2].mean()),
            }
        )
    wrong = float(_scan_errors("corners", "after", "before", replicates)[:, 1].mean())
    checks.append(holds("control: the wrong convention fails", abs(wrong) > _SILENT_ERROR, True))
    return Evidence(checks, data=rows)


def _read_by_r(label: str, y: Array, fit: CurveAgreement, median: float | None) -> list[Check]:
    times, survival = fit.points.T
    slack = TIME_NOISE * times.max()
    request = {"time": y[:, 0].copy(), "event": y[:, 1].copy(), "risk_times": fit.times.copy()}
    answer = call_r("kaplan_meier", request | {"before": times - slack, "after": times + slack})[0]
    distance = np.abs(survival - survival.clip(answer["after"], answer["before"])).max()
    reason = "The digitized points' largest distance from survfit's curve."
    return [
        exact(f"{label}: numbers at risk", fit.published_at_risk, answer["at_risk"], floor=1.0),
        within(f"{label}: curve", distance, 0, SURVIVAL_NOISE, reason),
        exact(f"{label}: median", [median], answer["median"]),
    ]


def _against_r(context: Context) -> Evidence:
    """R's survfit on reconstructed patients gives back the curve and the numbers at risk."""
    rng = np.random.default_rng(SEED)
    found, _ = reconstruct_quietly(*digitize(simulated_arms(rng), STYLES[0], rng))
    medians = {arm["arm"]: arm["median"] for arm in reconstruction_document(found)["arms"]}
    checks = [
        check
        for label, y in found.arms.items()
        for check in _read_by_r(label, y, found.fits[label], medians[label])
    ]
    late = found.arms["control"] * [1.2, 1]
    controls = _read_by_r("times a fifth late", late, found.fits["control"], medians["control"])
    checks += [holds(f"{check.name} fails", not check.passed, True) for check in controls]
    return Evidence(checks, "live")


VALIDATIONS = [
    Validation("analysis.table-checks", _inconsistent_tables),
    Validation("analysis.printed-table", _printed_table),
    Validation("study.skewed-summary", _skewed_summary, uses_all_cores=True),
    Validation("study.reconstruction", _study),
    Validation("study.scans", _scan_study),
    Validation("r.reconstruction", _against_r, needs_r=True),
]
