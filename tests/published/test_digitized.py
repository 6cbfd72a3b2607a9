"""Patients from a digitized curve: what is recovered, tolerated, doubted and refused."""

import numpy as np
import pandas as pd
import pytest

from pymim.api.published import reconstruct_quietly
from pymim.errors import InputError
from pymim.evidence.studies.example_files import at_scans, digitize, simulated_arms
from pymim.models.kaplan_meier import RiskSets


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(1)
    arms = simulated_arms(rng)
    return arms, *digitize(arms, "corners", rng)


def one_arm(points, numbers, **options):
    found, notices = reconstruct_quietly(
        pd.DataFrame(points, columns=["x", "y"]),
        pd.DataFrame(numbers, columns=["time", "n"]),
        **options,
    )
    return found.arms["comparator"], [notice.code for notice in notices]


def same(first, second):
    return list(first.arms) == list(second.arms) and all(
        np.allclose(first.arms[label], second.arms[label]) for label in first.arms
    )


def test_a_curve_worked_by_hand():
    # Of 10, one dies at 1 and two at 2. Two are censored, and then one of 5 dies at 7.
    points = [(0, 1), (1, 1), (1, 0.9), (2, 0.9), (2, 0.7), (7, 0.7), (7, 0.56), (8, 0.56)]
    y, codes = one_arm(points, [(0, 10), (3, 7), (6, 5), (8, 4)])
    assert y[y[:, 1] == 1, 0].tolist() == [1, 2, 2, 7]
    assert y[y[:, 1] == 0, 0] == pytest.approx([4, 5, 8, 8, 8, 8])
    assert codes == []


def test_a_noisy_curve_gives_back_its_trial(trial):
    arms, curve, at_risk = trial
    found, notices = reconstruct_quietly(curve, at_risk)
    assert notices == []
    assert set(found.tables) == {"comparator_curve", "comparator_at_risk"}
    for label, real in arms.items():
        y, own = found.arms[label], at_risk[at_risk["arm"] == label]
        assert [(y[:, 0] >= time).sum() for time in own["time"]] == own["n_risk"].tolist()
        assert y[:, 1].sum() == pytest.approx(real[:, 1].sum(), rel=0.03)
        assert y[:, 0].min() > 0
        ours, theirs = (RiskSets(x).summaries(24)[0][0] for x in (y, real))
        assert ours == pytest.approx(theirs, rel=0.01)


def test_order_scale_and_headers_do_not_matter(trial):
    _, curve, at_risk = trial
    mixed = pd.concat([rows[::-1] for _, rows in curve.groupby("arm", sort=False)])
    mixed = mixed.assign(survival=mixed["survival"] * 100)
    mixed.columns = ["Group", "Time (months)", "Survival (%)"]
    numbers = at_risk[::-1].assign(arm=at_risk["arm"].str.upper())
    numbers.columns = ["TRT", "Months", "n.risk"]
    assert same(reconstruct_quietly(mixed, numbers)[0], reconstruct_quietly(curve, at_risk)[0])


@pytest.mark.parametrize("corner", ["arm", "No. at risk", ""])
@pytest.mark.parametrize("cell", ["{}", "{} (3)"])
def test_numbers_at_risk_as_a_journal_prints_them(trial, tmp_path, corner, cell):
    _, curve, at_risk = trial
    wide = at_risk.pivot(index="arm", columns="time", values="n_risk").map(cell.format)
    wide.rename(columns=int).to_csv(tmp_path / "risk.csv", index_label=corner)
    found = reconstruct_quietly(curve, tmp_path / "risk.csv")[0]
    assert same(found, reconstruct_quietly(curve, at_risk)[0])


def side_by_side(curve):
    arms = {label: rows[["time", "survival"]] for label, rows in curve.groupby("arm", sort=False)}
    return pd.concat({k: x.reset_index(drop=True) for k, x in arms.items()}, axis=1)


def stacked(curve, heading):
    return "".join(
        heading.format(label) + rows[["time", "survival"]].to_csv(index=False, header=False) + "\n"
        for label, rows in curve.groupby("arm", sort=False)
    )


CURVES = {
    "WebPlotDigitizer": lambda x: (
        "control,,active,\nX,Y,X,Y\n" + side_by_side(x).to_csv(index=False, header=False)
    ),
    "Engauge": lambda x: stacked(x, "x,{}\n"),
    "headings": lambda x: stacked(x, "{}\n"),
    "one column of times": lambda x: (
        x.reset_index()
        .pivot(index=["index", "time"], columns="arm", values="survival")[["control", "active"]]
        .droplevel(0)
        .to_csv()
    ),
    "DigitizeIt": lambda x: x.to_csv(
        index=False, header=False, sep=";", decimal=",", float_format="%.17E"
    ),
}


@pytest.mark.parametrize("layout", CURVES)
def test_curves_as_digitizers_save_them(trial, tmp_path, layout):
    _, curve, at_risk = trial
    (tmp_path / "curve.csv").write_text(CURVES[layout](curve))
    found = reconstruct_quietly(tmp_path / "curve.csv", at_risk[::-1])[0]
    assert same(found, reconstruct_quietly(curve, at_risk)[0])


def test_unnamed_arms_are_paired_only_if_the_numbers_decide(tmp_path):
    (tmp_path / "curve.csv").write_text("0,1,0,1\n5,0.9,5,0.8\n8,0.8,8,0.7\n10,0.8,10,0.7\n")
    at_risk = {"time": [0, 10], "A": [100, 50], "B": [100, 60]}
    with pytest.raises(InputError, match="same arms"):
        reconstruct_quietly(tmp_path / "curve.csv", at_risk)
    found = reconstruct_quietly(tmp_path / "curve.csv", at_risk | {"B": [100, 80]})[0]
    assert {label: fit.points[-1, 1] for label, fit in found.fits.items()} == {"B": 0.8, "A": 0.7}


@pytest.mark.parametrize(
    "text",
    [
        'time,A\n0,"1,200"\n6,"1,010"\n12,700\n18,–',
        "0 1200\n6 1010\n12 700",
        "time,Treatment\n0,1200\n6.0E+00,1.01E+03\n12,700",
        "arm,Baseline,6 mo,12 mo\n0,1200,1010,700",
        "Months;0;6;12;18\nA;1.200;1.010;700;..",
        "No. at risk,0,6,12\nA,1 200,1 010,700\nCensored,0,20,90",
        ",0,6,12\nNumber censored,,,\nA,0,20,90\nNumber at risk,,,\nA,1200,1010,700",
        ",0,6,12\nA,,,\nEvents,0,170,410\nAt risk,1200,1010,700",
        "time,A at risk,A events\n0,1200,0\n6,1010,170\n12,700,410",
        "i,t.risk,lower,upper,n.risk\n1,0,1,4,1200\n2,6,5,8,1010\n3,12,9,9,700",
    ],
)
def test_numbers_at_risk_as_people_type_them(tmp_path, text):
    (tmp_path / "risk.csv").write_text(text, encoding="utf-8")
    times = np.linspace(0, 12, 200)
    curve = {"x": times, "y": np.exp(-times / 40)}
    (fit,) = reconstruct_quietly(curve, tmp_path / "risk.csv")[0].fits.values()
    assert fit.times.tolist() == [0, 6, 12]
    assert fit.published_at_risk.tolist() == [1200, 1010, 700]


@pytest.mark.parametrize("style", ["corners", "lower corners"])
@pytest.mark.parametrize("counted", ["before", "after"])
def test_events_at_scans(trial, style, counted):
    arms = at_scans(trial[0])
    tables = digitize(arms, style, np.random.default_rng(2), counted)
    warned = codes_of(*tables)
    assert ("reconstruction-scans" in warned) == (counted == "after" or style != "corners")
    found, notices = reconstruct_quietly(*tables, at_risk_counted=counted if warned else None)
    assert bool(notices) == (style != "corners")
    for label, y in found.arms.items():
        assert y[:, 1].sum() == pytest.approx(arms[label][:, 1].sum(), rel=0.03)


def test_a_convention_for_scans_is_not_ignored_on_a_smooth_curve(trial):
    notices = reconstruct_quietly(*trial[1:], at_risk_counted="after")[1]
    assert [notice.code for notice in notices] == ["unused-option"]


@pytest.mark.parametrize(("start", "codes"), [(1, []), (0.92, ["reconstruction-misfit"])])
def test_a_curve_that_starts_low(start, codes):
    times = np.linspace(0, 12, 200)
    assert one_arm(np.c_[times, start * np.exp(-times / 40)], [(0, 200), (12, 100)])[1] == codes


def test_the_arms_steps_are_put_at_one_time():
    def patients(shift):
        times = np.array([0, 3, 3, 6, 6, 9, 9, 12])
        curve = {"x": times + shift * (times > 0), "A": [1, 1, 0.7, 0.7, 0.5, 0.5, 0.3, 0.3]}
        curve |= {"time": times, "B": [1, 1, 0.8, 0.8, 0.6, 0.6, 0.5, 0.5]}
        return reconstruct_quietly(curve, {"t": [0, 10], "A": [200, 60], "B": [200, 100]})[0].arms

    for shift in (-0.02, 0.02):
        first, second = (np.unique(y[y[:, 1] == 1, 0]) for y in patients(shift).values())
        assert first.tolist() == second.tolist() == pytest.approx([3, 6, 9], abs=0.02)


def test_a_total_of_events_settles_how_the_numbers_were_counted(trial):
    arms = at_scans(trial[0])
    tables = digitize(arms, "corners", np.random.default_rng(2), "after")
    found, notices = reconstruct_quietly(*tables, {"control": arms["control"][:, 1].sum()})
    assert notices == []
    assert same(found, reconstruct_quietly(*tables, at_risk_counted="after")[0])


def test_a_tall_step_whose_corners_changed_places_stays_where_it_is():
    points = [(0, 1), (5.02, 1), (4.98, 0.6), (10.02, 0.6), (9.98, 0.3), (12, 0.3)]
    y, codes = one_arm(points, [(0, 100), (8, 60), (12, 30)])
    assert y[y[:, 1] == 1, 0] == pytest.approx([5] * 40 + [10] * 30, abs=0.03)
    assert codes == []


def test_sparse_clicks_do_not_make_the_events_late():
    times = np.arange(31.0)
    survival = np.exp(-times / 12)
    y, codes = one_arm(np.c_[times, survival], np.c_[times, (1000 * survival).round()][::10])
    assert y[:, 0].sum() / y[:, 1].sum() == pytest.approx(12, rel=0.01)  # 12.5 if left at clicks
    assert codes == ["reconstruction-scans"]  # the same points could be those of monthly scans


def test_a_last_drop_to_zero_is_not_everyone_left():
    points = [(0, 1), (1, 1), (1, 0.5), (29, 0.5), (29, 0)]
    y, _ = one_arm(points, [(0, 100), (10, 40), (20, 15), (30, 0)])
    assert y[:, 1].sum() <= 51


def test_a_total_of_events_stands_in_for_the_numbers_at_risk(trial):
    arms, curve, at_risk = trial
    sizes, totals = at_risk[at_risk["time"] == 0], {x: y[:, 1].sum() for x, y in arms.items()}
    without, notices = reconstruct_quietly(curve, sizes)
    assert {notice.code for notice in notices} == {"reconstruction-at-risk"}
    for label, y in reconstruct_quietly(curve, sizes, totals)[0].arms.items():
        assert y[:, 1].sum() == totals[label] < without.arms[label][:, 1].sum()


def codes_of(curve, at_risk, events=None):
    return {notice.code for notice in reconstruct_quietly(curve, at_risk, events)[1]}


def test_each_doubt(trial):
    _, curve, at_risk = trial
    stray = pd.concat([curve, pd.DataFrame({"arm": ["active"], "time": [20], "survival": [0.9]})])
    assert codes_of(stray, at_risk) == {"reconstruction-misfit"}
    assert codes_of(curve, at_risk, {"active": 60}) == {"reconstruction-misfit"}
    assert codes_of(curve[curve["time"] < 20], at_risk) == {"reconstruction-short"}
    assert codes_of(curve, at_risk[at_risk["time"] < 13]) == {"reconstruction-at-risk"}
    assert one_arm([(0, 1), (10, 0.5)], [(0, 100), (10, 50)])[1] == ["reconstruction-sparse"]


def changed(frame, **columns):
    return frame.assign(**{name: change(frame[name]) for name, change in columns.items()})


@pytest.mark.parametrize(
    ("curve", "at_risk", "words"),
    [
        ({"survival": lambda s: 1 - s}, {}, "rises"),
        ({"survival": lambda s: s * 1.2}, {}, "outside 0 to 1"),
        ({"survival": lambda s: s * 0.8}, {}, "starts at 80%"),
        ({"survival": lambda s: s.mask(s.index == 3)}, {}, "no value in row"),
        ({"time": lambda t: t - 6}, {}, "before zero"),
        ({"time": lambda t: t * 30.4}, {}, "same unit"),
        ({"time": lambda t: t * 4.35}, {}, "same unit"),
        ({"time": lambda t: t / 12}, {}, "same unit"),
        ({"arm": lambda a: a.replace("active", "drug")}, {}, "same arms"),
        ({}, {"n_risk": lambda n: n.mask(n.index == 3, 240)}, "rise from"),
        ({}, {"n_risk": lambda n: n.mask(n.index == 1, 249)}, "leave at most"),
        ({}, {"n_risk": lambda n: n.mask(n.index.isin([3, 4, 5]), 0)}, "No one"),
        ({}, {"n_risk": lambda n: n / 250}, "whole numbers"),
        ({}, {"time": lambda t: t + 1}, "at time 0"),
        ({}, {"time": lambda t: t.replace(12, 6)}, "two numbers"),
    ],
)
def test_refusals(trial, curve, at_risk, words):
    with pytest.raises(InputError, match=words):
        reconstruct_quietly(changed(trial[1], **curve), changed(trial[2], **at_risk))


def test_two_arms_without_names_are_refused():
    times = np.linspace(0, 30, 100)
    points = np.vstack([np.c_[times, np.exp(-times / scale)] for scale in (12, 18)])
    with pytest.raises(InputError, match="one falling curve"):
        one_arm(points, [(0, 200)])


def test_headers_that_name_other_units_are_refused(trial):
    with pytest.raises(InputError, match="in weeks"):
        reconstruct_quietly(
            trial[1].rename(columns={"time": "weeks"}), trial[2].rename(columns={"time": "Month"})
        )


@pytest.mark.parametrize("events", [{"drug": 5}, {"active": 251}, {"active": 1.5}, 100])
def test_bad_totals(trial, events):
    with pytest.raises(InputError, match="vents"):
        reconstruct_quietly(*trial[1:], events)
