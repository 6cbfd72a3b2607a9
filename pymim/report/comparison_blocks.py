"""A comparison with R as text and tables, from its JSON document."""

from pymim.report.blocks import Block, Grid, Heading, Paragraph, grid, number
from pymim.report.effect_rows import estimated_rows
from pymim.report.facts import fact_rows
from pymim.report.fit_blocks import estimate_columns, label_columns, warning_blocks
from pymim.report.text import as_text
from pymim.support.display import Document

_SHOWN_TEXT = 16


def check_value(value: float | str | None) -> str:
    if isinstance(value, str):
        return value if len(value) <= _SHOWN_TEXT else value[: _SHOWN_TEXT - 3] + "..."
    return number(value, 8)


def _difference(check: Document) -> str:
    if check["difference"] is not None:
        return number(check["difference"], 2)
    if check["passed"]:
        return "identical"
    return f"{check_value(check['python'])} against {check_value(check['r'])}"


def _check_blocks(checks: list[Document]) -> list[Block]:
    rows, stage = [], None
    for check in checks:
        if check["stage"] != stage:
            stage = check["stage"]
            rows.append([stage.upper(), *[""] * 6])
        single = check["kind"] != "exact"
        rows.append(
            [
                f"  {check['name']}" + (f" ({check['count']:,})" if check["count"] > 1 else ""),
                number(check["python"]) if single else "",
                number(check["r"]) if single else "",
                _difference(check),
                number(check["tolerance"] or None, 2),
                number(check["detectable"], 2),
                "pass" if check["passed"] else "FAIL",
            ]
        )
    return [
        Grid(["Check", "Python", "R", "Difference", "Tolerance", "Detects", "Result"], rows),
        Paragraph(
            "Exact checks give both engines the same numbers. Each shows how many it compared, and "
            "the largest difference for its tolerance. Monte Carlo checks show each engine's "
            "value, or the known one, and the smallest true difference that they would detect 19 "
            "times in 20."
        ),
    ]


def comparison_blocks(document: Document) -> list[Block]:
    python, r, checks = document["python"], document["r"], document["checks"]
    sides = {"Python": python} | ({"R": r} if r else {})
    pairs = zip(*([row for _, row in estimated_rows(side)] for side in sides.values()), strict=True)
    rows = [row | {"engine": name} for pair in pairs for name, row in zip(sides, pair, strict=True)]
    labels = {name.title(): [row[name] for row in rows] for name in ("engine", "contrast", "scale")}
    blocks: list[Block] = []
    if r:
        versions = r["provenance"]["r"]
        source = {
            "live": "live", "authors": "the authors' functions, live",
            "recorded": "RECORDED output; R did not run here",
        }[document["reference"]]  # fmt: skip
        blocks.append(
            Paragraph(
                f"R reference: {source} (R {versions['R']}, rstanarm {versions['rstanarm']})."
            )
        )
    blocks += _check_blocks(checks)
    blocks.append(
        grid(
            label_columns(rows, python)
            | labels
            | estimate_columns(rows, python["settings"]["conf_level"])
        )
    )
    blocks += [Paragraph(f"Not checked: {text}", "not-run") for text in document["unchecked"]]
    blocks += warning_blocks([w for w in (r["warnings"] if r else []) if w["code"] == "r-warning"])
    failed = [check["name"] for check in checks if not check["passed"]]
    if failed:
        return [
            *blocks,
            Paragraph(
                f"FAIL: {len(failed)} of {len(checks)} checks failed: {'; '.join(failed)}.", "fail"
            ),
        ]
    against = "R's recorded output" if document["reference"] == "recorded" else "R"
    return [
        *blocks,
        Paragraph(f"PASS: Python agrees with {against} on all {len(checks)} checks.", "pass"),
    ]


def comparison_summary(document: Document) -> str:
    python = document["python"]
    return as_text(
        [
            Heading("Python beside R"),
            Paragraph(python["estimand"]),
            Grid([], fact_rows(python)),
            *warning_blocks(python["warnings"]),
            *comparison_blocks(document),
        ]
    )
