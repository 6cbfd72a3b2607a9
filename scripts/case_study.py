"""Transports the Mayo PBC trial to its non-randomized patients, and writes docs/case-study.md's
results."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

import pymim
from pymim.bridge.installation import require_r, rscript
from pymim.report.figures import rendered

DOCS = Path(__file__).parent.parent / "docs"
TERMS = "arm * (log(bili) + age) + albumin + I(edema > 0)"
FORMULA = f"Surv(years, status) ~ {TERMS}"


def read_pbc() -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run(
            [str(rscript()), "-e", "write.csv(survival::pbc, 'pbc.csv')"], cwd=scratch, check=True
        )
        pbc = pd.read_csv(Path(scratch, "pbc.csv"))
    status = pd.Categorical.from_codes(pbc["status"], pd.Index(["censored", "transplant", "death"]))
    arm = pbc["trt"].map({1: "D-penicillamine", 2: "placebo"})
    return pbc.assign(arm=arm, years=pbc["time"] / 365.25, status=status)


def cells(result: pymim.Result) -> str:
    ratio, *others = (effect.to_dict() for effect in result.effects)
    texts = ["{ratio:.2f} ({ratio_low:.2f} to {ratio_high:.2f})".format(**ratio)]
    texts += [
        "{estimate:.2f} ({conf_low:.2f} to {conf_high:.2f})".format(**each) for each in others
    ]
    return " | ".join(texts).replace("-", "−")


def main() -> None:
    require_r()
    pbc = read_pbc()
    trial, cohort = pbc[pbc["arm"].notna()], pbc[pbc["arm"].isna()]
    options: dict[str, Any] = {
        "event": "death",
        "scale": "log-rr,rd,time-lost",
        "horizon": 10,
        "seed": 1,
    }
    of_transplant: dict[str, Any] = options | {"event": "transplant"}
    comparison = pymim.compare(FORMULA, trial, "arm", cohort, **options)
    assert comparison.r
    results = {
        "Cohort, Python": comparison.python,
        "Cohort, R (live rstanarm)": comparison.r,
        "Cohort, with its sampling error": pymim.mim(
            FORMULA, trial, "arm", cohort, target_uncertainty=True, **options
        ),
        "Cohort, sceptical interactions": pymim.mim(
            FORMULA,
            trial,
            "arm",
            cohort,
            prior_interactions="normal(0, 0.25, autoscale = TRUE)",
            **options,
        ),
        "Cohort, spline baseline": pymim.mim(
            FORMULA, trial, "arm", cohort, family="spline", **options
        ),
        "The trial's own patients": pymim.mim(FORMULA, trial, "arm", **options),
        "Cohort, the risk of a transplant": pymim.mim(
            FORMULA, trial, "arm", cohort, **of_transplant
        ),
    }
    lines = [
        "| Population and analysis | Ratio of risks at 10 years | Their difference | Difference in "
        "years lost |",
        "|---|---|---|---|",
        *(f"| {name} | {cells(result)} |" for name, result in results.items()),
    ]
    passed = len(comparison.checks) - len(comparison.failures)
    lines += ["", f"Python and R agree on {passed} of {len(comparison.checks)} checks."]
    page, block = DOCS / "case-study.md", "\n".join(["<!-- results -->", *lines, "<!-- end -->"])
    page.write_text(
        re.sub(
            "<!-- results -->.*<!-- end -->", block, page.read_text(encoding="utf-8"), flags=re.S
        ),
        encoding="utf-8",
    )
    for kind in ("curves", "overlap", "aalen-johansen"):
        (DOCS / "images" / f"pbc-{kind}.png").write_bytes(rendered(comparison.python.plot(kind)))
    print(comparison.python.summary(), *lines, sep="\n")


if __name__ == "__main__":
    main()
