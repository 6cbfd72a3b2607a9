"""Running studies: the same table however they are run, and honest counting."""

import json
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from conftest import codes, has_ended, pymim_command, wait_until
from scipy import special

import pymim
from pymim.api.scenarios import STUDIES
from pymim.evidence.studies import simulate as recorded
from pymim.evidence.studies.performance import measure
from pymim.evidence.studies.replicate import Task, run_task

SETTINGS = {"name": "small", "n": 200, "target_size": 400, "syntheses": 100, "resamples": 100}
SMALL, REPLICATES = pymim.Scenario(**SETTINGS), 120


@pytest.fixture(scope="module")
def expected():
    return pymim.simulate(SMALL, replicates=REPLICATES, jobs=1).replicates


def journal_lines(folder):
    path = folder / "journal.jsonl"
    return path.read_bytes().count(b"\n") if path.exists() else 0


def test_true_values():
    truths = [STUDIES["main"][0].truth, STUDIES["main"][3].truth, STUDIES["appendix"][0].truth]
    assert truths == pytest.approx([-0.68483, -0.81096, -0.83591], abs=5e-6)


def test_generated_data_have_the_true_risks():
    scenario = pymim.Scenario(
        n=400_000, overlap=None, correlation=-0.4, treated_share=0.25, missing=0.3
    )
    index = scenario.generate(1)[0]
    assert index["y"].isna().mean() == 0.3
    assert np.diff(special.logit(index.groupby("trt")["y"].mean()))[0] == pytest.approx(
        scenario.truth, abs=0.04
    )


def test_measures_and_failures_by_hand():
    rows = pd.DataFrame({"estimate": [1, 3, 5, None], "variance": [4, 4, 4, None], "truth": 2})
    found = measure(rows.assign(conf_low=rows["estimate"] - 2, conf_high=rows["estimate"] + 2))
    expected = {
        "failures": 1,
        "bias": 1,
        "ese": 2,
        "mse": 11 / 3,
        "coverage": 2 / 3,
        "coverage_counting_failures": 0.5,
        "bias_mcse": 2 / 3**0.5,
        "ese_mcse": 1,
        "se_ratio": 1,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_failed_replicates_are_kept_and_shown():
    study = pymim.simulate(
        replace(STUDIES["prognostic"][3], prognostic=(8,), methods=("mim-fixed",)),
        replicates=12,
        jobs=1,
    )
    assert len(study.replicates) == 12
    assert study.performance["failures"][0] == study.replicates["error"].notna().sum() > 0
    assert "failed-replicates" in codes(study)


@pytest.mark.xdist_group("running")
def test_other_scenarios_and_two_workers_change_nothing(expected):
    table = pymim.simulate([replace(SMALL, name="other"), SMALL], replicates=10, jobs=2).replicates
    assert (
        table[table["scenario"] == "small"]
        .reset_index(drop=True)
        .equals(expected[expected["replicate"] <= 10].reset_index(drop=True))
    )


@pytest.mark.xdist_group("running")
def test_a_killed_run_resumes(expected, tmp_path, cli):
    (tmp_path / "small.json").write_text(json.dumps(SETTINGS))
    out = tmp_path / "out"
    arguments = [
        "simulate",
        "--scenarios",
        tmp_path / "small.json",
        "--replicates",
        REPLICATES,
        "--out",
        out,
    ]
    with subprocess.Popen(
        pymim_command(*arguments, "--jobs", 2), stderr=subprocess.DEVNULL
    ) as process:
        wait_until(lambda: journal_lines(out) >= 5)
        process.send_signal(signal.SIGSTOP)
        workers = psutil.Process(process.pid).children()
        assert "Another simulation" in cli(*arguments).err
        process.kill()
    assert journal_lines(out) < REPLICATES
    assert wait_until(lambda: all(map(has_ended, workers)))
    with (out / "journal.jsonl").open("ab") as journal:
        journal.write(b'[{"scenario": "sm')
    assert pymim.simulate(SMALL, replicates=REPLICATES, jobs=1, out=out).replicates.equals(expected)
    assert journal_lines(out) == REPLICATES
    assert {"figure2.png", "figure2.pdf", "replicates.csv", "performance.csv"} <= {
        path.name for path in out.iterdir()
    }
    assert "other settings (seed" in cli(*arguments, "--seed", 2).err
    assert "other files" in cli("simulate", "--out", tmp_path).err


@pytest.mark.xdist_group("running")
def test_a_dask_cluster_that_loses_a_worker(expected, tmp_path):
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        victim = psutil.Process(next(iter(cluster.workers.values())).pid)
        running = pool.submit(
            pymim.simulate,
            SMALL,
            replicates=REPLICATES,
            scheduler=cluster.scheduler_address,
            out=tmp_path,
        )
        wait_until(
            lambda: (
                running.done()
                or (journal_lines(tmp_path) >= 5 and all(client.processing().values()))
            )
        )
        victim.kill()
        assert journal_lines(tmp_path) < REPLICATES
        assert running.result().replicates.equals(expected)


def test_too_few_pairs_are_inconclusive(cli):
    done = cli(
        "simulate",
        "--study",
        "appendix",
        "--engine",
        "both",
        "--recorded",
        "--replicates",
        3,
        "--jobs",
        1,
        "--json",
    )
    assert (done.status, done.json["verdict"], done.json["reference"]) == (
        1,
        "inconclusive",
        "recorded",
    )
    assert {(row["engine"], row["source"]) for row in done.json["performance"]} == {
        ("python", "live"),
        ("r", "recorded"),
    }


def test_a_stale_recording_is_an_error(monkeypatch, tmp_path):
    table = pd.read_csv(recorded.TABLE)
    table.assign(fingerprint=table["fingerprint"] + 1e-5).to_csv(tmp_path / "stale.csv")
    monkeypatch.setattr(recorded, "TABLE", tmp_path / "stale.csv")
    with pytest.raises(pymim.InputError, match="not the data set"):
        pymim.simulate("appendix", replicates=2, engine="both", recorded=True)


@pytest.mark.r
def test_live_r_gives_a_recorded_replicate_again():
    scenario = STUDIES["appendix"][3]
    (live,) = run_task(Task(scenario, 1, "r", 1))
    (stored,) = recorded.recorded_rows((scenario,), 1, 1)
    # Stan's draws differ between builds, so only Monte Carlo agreement can be asked.
    assert live["estimate"] == pytest.approx(
        stored["estimate"], abs=0.22 * stored["variance"] ** 0.5
    )


def test_a_format_1_folder_still_opens_and_extends(tmp_path):
    folder = shutil.copytree(
        Path(__file__).parent.parent / "stored" / "simulation-1", tmp_path / "copy"
    )
    stored = [
        row["estimate"]
        for line in (folder / "journal.jsonl").read_text().splitlines()
        for row in json.loads(line)
    ]
    table = pymim.simulate(SMALL, replicates=4, jobs=1, out=folder).replicates
    assert sorted(table.loc[table["replicate"] <= 3, "estimate"]) == sorted(stored)


@pytest.mark.parametrize(
    "values", [{"n": 5}, {"sds": (1,)}, {"overlap": 2}, {"methods": ("nim",)}, {"intercept": "low"}]
)
def test_a_bad_scenario(values):
    with pytest.raises(pymim.InputError):
        pymim.Scenario(**values)
