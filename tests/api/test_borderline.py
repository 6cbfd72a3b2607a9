"""More draws, or a warning, where the seed could decide significance."""

import pytest
from conftest import codes

import pymim
from pymim import limits
from pymim.api import engine


@pytest.fixture
def small(fit, target):
    return lambda **options: fit("y ~ trt + x1", **{"target": target[:40]} | options)


@pytest.fixture
def near(small):
    """A null just outside the interval of the first 1000 draws."""
    first = small(M=1000).effect
    return first.conf_high + 2 * first.conf_high_mcse


def test_more_draws_are_taken_recorded_and_repeated(small, near, tmp_path):
    result = small(null=near)
    reached = result.settings["syntheses"]
    assert reached in (10_000, 100_000)
    assert result.diagnostics["raised_from"] == 1000
    assert f"raised from 1,000 to {reached:,}" in result.summary()
    assert result.effects == small(M=reached).effects
    result.save(tmp_path)
    assert "within three Monte Carlo errors" in (tmp_path / "report.html").read_text()
    assert pymim.rerun(tmp_path).status == "identical"


@pytest.mark.parametrize("name", ["M", "syntheses"])
def test_a_number_that_was_given_is_kept_with_a_warning(small, near, name):
    result = small(null=near, **{name: 1000})
    assert (result.settings["syntheses"], codes(result)) == (1000, ["seed-sensitive"])


def test_a_bound_that_stays_on_the_null_is_warned_of(small):
    long = small(method="bayes", M=100_000)
    result = small(method="bayes", null=long.conf_low)
    assert (result.settings["syntheses"], codes(result)) == (100_000, ["seed-sensitive"])


def test_a_large_analysis_takes_fewer_draws_unasked(small, monkeypatch):
    monkeypatch.setattr(limits, "UNASKED_PREDICTIONS", 40 * 3500)
    result = small(null=small(M=3000).conf_high)
    assert (result.settings["syntheses"], codes(result)) == (3000, ["seed-sensitive"])


def test_a_longer_run_that_fails_leaves_the_first_with_its_warning(small, near, monkeypatch):
    def fragile(problem, run=engine.run):
        if problem.spec.syntheses > 1000:
            raise pymim.EstimationError("A draw is too extreme.")
        return run(problem)

    monkeypatch.setattr(engine, "run", fragile)
    result = small(null=near)
    assert (result.settings["syntheses"], codes(result)) == (1000, ["seed-sensitive"])


def test_a_clear_result_and_the_delta_method_are_left_alone(small):
    assert (small().settings["syntheses"], codes(small())) == (1000, [])
    assert codes(small(method="delta", null=small(method="delta").conf_high)) == []


def test_an_indirect_comparison_is_judged_too(small):
    published = {"comparator_estimate": 0.0, "comparator_std_error": 0.1, "M": 1000}
    bound = small(**published).indirect.conf_high
    assert "seed-sensitive" not in codes(small(**published))
    assert "seed-sensitive" in codes(small(**published | {"comparator_estimate": bound}))


def test_pooling_by_hand_warns(small):
    analyses = small().estimation.analyses
    bound = pymim.pool(analyses).conf_high
    with pytest.warns(pymim.PymimWarning, match="Another seed"):
        pymim.pool(analyses.estimates[:, 0] - bound, analyses.variances[:, 0])


def test_the_command_line_tells_a_given_number_from_the_default(cli, files):
    (first,) = cli("fit", *files, "--json").json["effects"]
    null = first["conf_high"] + 2 * first["conf_high_mcse"]
    arguments = ("fit", *files, "--null", null, "--json")
    assert cli(*arguments).json["settings"]["syntheses"] > 1000
    assert "Warning [seed-sensitive]" in cli(*arguments, "-M", 1000).err


def test_compare_keeps_its_draws():
    bound = pymim.compare(recorded=True).python.conf_high
    python = pymim.compare(recorded=True, null=bound).python
    assert (python.settings["syntheses"], codes(python)) == (1000, ["seed-sensitive"])


def test_the_interaction_test_is_judged_too(fit, index):
    def subgroups(**options):
        rows = index.assign(odd=index.index % 2)
        return fit("y ~ trt * odd + x1", rows, target=None, by="odd", M=1000, **options)

    first = subgroups()
    (warning,) = subgroups(conf_level=1 - first.interaction_test.p_value).warnings
    assert (codes(first), "the interaction test has p" in warning.message) == ([], True)
