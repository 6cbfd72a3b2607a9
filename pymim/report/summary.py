"""Summaries of analyses, comparisons and studies, from their JSON documents."""

from pymim.report.blocks import Block, Grid, Heading, Paragraph, grid, number
from pymim.report.fit_blocks import (
    METHOD_NAMES,
    Document,
    effect_blocks,
    estimate_columns,
    fact_rows,
    label_columns,
    summary_fit_blocks,
    warning_blocks,
)
from pymim.report.text import as_text

_SHOWN_TEXT = 16


def fit_summary(document: Document) -> str:
    settings = document["settings"]
    name, engine = METHOD_NAMES[settings["method"]], "R" if settings["engine"] == "r" else "Python"
    return as_text(
        [
            Heading(f"{name[0].upper()}{name[1:]} ({engine} engine)"),
            Paragraph(document["estimand"]),
            *effect_blocks(document),
            Grid([], fact_rows(document)),
            *summary_fit_blocks(document),
            *warning_blocks(document["warnings"]),
        ]
    )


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
    pairs = zip(*(side["effects"] + side["indirect"] for side in sides.values()), strict=True)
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


def with_error(row: Document, measure: str) -> str:
    value, error = row[measure], row[f"{measure}_mcse"]
    return "" if value is None or value != value else f"{value:.3f} ({error:.3f})"


def performance_grid(rows: list[Document]) -> Grid:
    measures = {
        "bias": "Bias",
        "ese": "Empirical SE",
        "se_ratio": "Model/emp. SE",
        "mse": "MSE",
        "coverage": "Coverage",
    }
    return grid(
        {
            "Scenario": [row["scenario"] for row in rows],
            "Method": [row["method"] for row in rows],
            "Engine": [
                row["engine"] + " (recorded)" * (row["source"] == "recorded") for row in rows
            ],
            "Failed": [f"{row['failures']}/{row['replicates']}" for row in rows],
            "Truth": [f"{row['truth']:.3f}" for row in rows],
            **{
                header: [with_error(row, name) for row in rows] for name, header in measures.items()
            },
        }
    )


def equivalence_grid(tests: list[Document]) -> Grid:
    def span(test: Document, low: str, high: str) -> str:
        return "" if test[low] is None else f"{test[low]:.3f} to {test[high]:.3f}"

    return grid(
        {
            **{
                name.title(): [str(test[name]) for test in tests]
                for name in ("scenario", "method", "quantity", "pairs")
            },
            "Value": ["" if test["value"] is None else f"{test['value']:.3f}" for test in tests],
            "90% interval": [span(test, "low", "high") for test in tests],
            "Margin": [span(test, "margin_low", "margin_high") for test in tests],
            "Result": [test["status"] for test in tests],
        }
    )


def study_summary(document: Document) -> str:
    blocks: list[Block] = [
        Heading(
            f"Simulation study at seed {document['settings']['seed']}; Monte Carlo standard errors "
            "in parentheses"
        ),
        performance_grid(document["performance"]),
        *warning_blocks(document["warnings"]),
    ]
    if document["verdict"]:
        more = " More replicates would decide it." * (document["verdict"] == "inconclusive")
        blocks += [
            Heading("Python against R on the same data sets; estimates differ in standard errors"),
            equivalence_grid(document["equivalence"]),
            Paragraph(
                f"Equivalence with {document['reference']} R: {document['verdict'].upper()}.{more}"
            ),
        ]
    return as_text(blocks)
