"""Patients reconstructed from digitized curves: against the real ones, and as R reads them."""

import itertools

import numpy as np

from pymim.api.reconstruction import reconstruct_quietly
from pymim.bridge.session import call_r
from pymim.crosscheck.checks import Check, exact
from pymim.data.targets.curve_doubts import SURVIVAL_NOISE
from pymim.data.targets.digitized import ArmFit
from pymim.data.targets.guyot import TIME_NOISE
from pymim.dossier.evidence import SEED, Context, Evidence, Validation, holds, within
from pymim.model.cox import two_arm_cox
from pymim.report.blocks import Paragraph, grid
from pymim.report.reconstruction_summary import reconstruction_document
from pymim.studies.digitizing import STYLES, at_scans, digitize, simulated_arms
from pymim.support.arrays import Array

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
    table = grid({name: [form.format(**row) for row in rows] for name, form in formats.items()})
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


def _read_by_r(label: str, y: Array, fit: ArmFit, median: float | None) -> list[Check]:
    times, survival = fit.points.T
    slack = TIME_NOISE * times.max()
    request = {"time": y[:, 0].copy(), "event": y[:, 1].copy(), "risk_times": fit.times.copy()}
    answer = call_r("kaplan_meier", request | {"before": times - slack, "after": times + slack})[0]
    gap = np.abs(survival - survival.clip(answer["after"], answer["before"])).max()
    reason = "The digitized points' largest distance from survfit's curve."
    return [
        exact(f"{label}: numbers at risk", fit.published_at_risk, answer["at_risk"], floor=1.0),
        within(f"{label}: curve", gap, 0, SURVIVAL_NOISE, reason),
        exact(f"{label}: median", [median], answer["median"]),
    ]


def _against_r(context: Context) -> Evidence:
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
    Validation(
        "study.reconstruction",
        "Reconstructed patients give the real patients' hazard ratio and events",
        _study,
    ),
    Validation(
        "study.scans",
        "Events at scheduled scans are recovered under either convention, or there is a warning",
        _scan_study,
    ),
    Validation(
        "r.reconstruction",
        "R's survfit on reconstructed patients gives back the curve and the numbers at risk",
        _against_r,
        needs_r=True,
    ),
]
