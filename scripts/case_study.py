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
FORMULA = "died ~ arm * (log(bili) + age) + albumin + I(edema > 0)"
HORIZON = 2 * 365.25


def read_pbc() -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run(
            [str(rscript()), "-e", "write.csv(survival::pbc, 'pbc.csv')"], cwd=scratch, check=True
        )
        pbc = pd.read_csv(Path(scratch, "pbc.csv"))
    died = (pbc["status"] == 2) & (pbc["time"] <= HORIZON)
    known = died | (pbc["time"] > HORIZON)
    return pbc.assign(
        died=died.astype(float).where(known),
        arm=pbc["trt"].map({1: "D-penicillamine", 2: "placebo"}),
    )


def main() -> None:
    require_r()
    pbc = read_pbc()
    trial, cohort = pbc[pbc["arm"].notna()], pbc[pbc["arm"].isna()]
    options: dict[str, Any] = {"scale": "rd", "seed": 1}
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
        "The trial's own patients": pymim.mim(FORMULA, trial, "arm", **options),
    }
    lines = [
        "| Population and analysis | Risk, placebo | Risk, treated | Difference (95% interval) |",
        "|---|---|---|---|",
    ]
    for name, r in results.items():
        risks = " | ".join(f"{mean.estimate:.3f}" for mean in r.means)
        lines.append(
            f"| {name} | {risks} | {r.estimate:.3f} ({r.conf_low:.3f} to {r.conf_high:.3f}) |"
        )
    passed = len(comparison.checks) - len(comparison.failures)
    lines += ["", f"Python and R agree on {passed} of {len(comparison.checks)} checks."]
    page, block = DOCS / "case-study.md", "\n".join(["<!-- results -->", *lines, "<!-- end -->"])
    page.write_text(
        re.sub(
            "<!-- results -->.*<!-- end -->", block, page.read_text(encoding="utf-8"), flags=re.S
        ),
        encoding="utf-8",
    )
    for kind in ("forest", "overlap", "ppc"):
        (DOCS / "images" / f"pbc-{kind}.png").write_bytes(rendered(comparison.python.plot(kind)))
    print(comparison.python.summary(), *lines, sep="\n")


if __name__ == "__main__":
    main()
