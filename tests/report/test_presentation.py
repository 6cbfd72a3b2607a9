"""What a reviewer reads in a report, and what a notebook shows."""

import html
import re

import pandas as pd
import pytest
from matplotlib.figure import Figure

import pymim

LONG = "Examplumab 200 mg every three weeks with chemotherapy, arm "


def report(result, folder, **options):
    result.save(folder, **options)
    page = (folder / "report.html").read_text(encoding="utf-8")
    return html.unescape(re.sub(r'src="[^"]*"', "", page))


def sides(axis):
    return [" ".join(axis.get_title(place).split()).strip("←→ ") for place in ("left", "right")]


def test_a_report_leads_with_its_subset_and_keeps_tool_talk_for_the_end(fit, index, tmp_path):
    gaps = index.assign(y=index["y"].mask(index.index < 30))
    options = {"subset": "x1 > 0.5", "target_subset": "x2 > 0.3", "conf_level": 0.9, "null": -0.1}
    page = report(fit(data=gaps, M=100, **options), tmp_path)
    main, rest = page.partition("</nav>")[2].split(">Diagnostics</h2>")
    assert "<h1>y: trt = 1 versus trt = 0, in patients with x1 > 0.5</h1>" in page
    assert "Only those with x1 > 0.5" in main.partition(">Effects</h2>")[0]
    for words in ("restricted to those with x2 > 0.3", "90% level", "against -0.1", "no outcome"):
        assert words in main
    assert not re.search(r"--\w|`|Warning \[|laplace|Metropolis|MC error|Plug-in|log-or", main)
    assert "[outcomes-missing]" in rest
    assert "MC error" in rest


def test_the_methods_name_each_shape_of_a_published_population(fit, tmp_path):
    summary = pd.DataFrame({"covariate": ["x1", "x2"], "mean": [1.3, 0.6], "sd": [0.4, 0.15]})
    result = fit(target=None, target_summary=summary, marginals={"x2": "gamma"}, method="delta")
    assert "x1 had a normal distribution, and x2 had a gamma" in report(result, tmp_path)


def test_a_title_stays_text(fit, tmp_path):
    fit(method="delta").save(tmp_path, title="<b>Primary</b>")
    assert "<h1>&lt;b&gt;Primary" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_forest_has_sizes_and_sides(fit, index):
    result = fit(method="delta")
    axis = result.plot().axes[0]
    assert sides(axis) == ["Lower with trt = 1", "Higher with trt = 1"]
    assert f"n = {len(index):,}" in axis.child_axes[0].get_yticklabels()[0].get_text()
    assert sides(result.plot(better="higher").axes[0]) == ["Favours trt = 0", "Favours trt = 1"]
    with pytest.raises(pymim.InputError):
        result.plot(better="up")


def test_a_lower_hazard_is_a_longer_survival(survival):
    hazard, mean = survival(scale="log-hr,rmst").plot(better="lower").axes
    assert sides(hazard) == sides(mean)[::-1] == ["Favours trt = 1", "Favours trt = 0"]


def test_long_labels_are_wrapped_whole(fit, index):
    named = index.assign(trt=index["trt"].map({0: LONG + "A", 1: LONG + "B"}))
    legend = fit(data=named, reference=LONG + "A", method="delta").plot("residuals").legends[0]
    assert [" ".join(x.get_text().split()) for x in legend.texts] == [LONG + "A", LONG + "B"]


def test_plots_draw_on_given_axes(fit, tmp_path):
    result, figure = fit(method="delta"), Figure()
    axes = figure.subplots(3)
    assert result.plot("forest", ax=axes[0]) is figure
    result.plot("residuals", ax=axes[1:])
    assert all(axis.lines for axis in axes)
    assert not figure.legends
    with pytest.raises(pymim.InputError, match="2 panels, but `ax` has 1"):
        result.plot("overlap", ax=axes[0])
    with pytest.raises(pymim.InputError, match="must be a matplotlib Axes"):
        result.plot(ax="left")
    for ending, mark in (("svg", b"<svg"), ("pdf", b"%PDF")):
        result.plot().savefig(path := tmp_path / f"forest.{ending}")
        assert mark in path.read_bytes()


def test_results_are_short_and_escaped(fit, index, target):
    named = index.assign(trt=index["trt"].map({0: "a", 1: "<script>"}))
    model = pymim.fit_outcome_model("y ~ trt + x1", named, "trt", reference="a", M=200, seed=1)
    syntheses = pymim.synthesize(model, target)
    analyses, result = pymim.analyze(syntheses), fit(data=named, reference="a", method="delta")
    others = [
        pymim.Comparison("live", result, None, [], []),
        pymim.Rerun("identical", [], [], [], result, []),
        pymim.Dossier("quick", "today", [], []),
    ]
    for each in (model, syntheses, analyses, pymim.pool(analyses), result, result.effect, *others):
        assert len(repr(each)) < 400
        assert "<script>" not in each._repr_html_()
    assert "&lt;script&gt;" in result._repr_html_()
    assert str(result) == result.summary()


def test_means_and_unadjusted_effects_as_frames(fit):
    result = fit(method="delta")
    assert list(result.means_frame["estimate"]) == [mean.estimate for mean in result.means]
    assert list(result.unadjusted_frame["estimate"]) == [result.unadjusted[0].estimate]
