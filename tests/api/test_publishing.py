"""A plan's folder holds one whole run, whatever happens to the run that would replace it."""

import errno
import itertools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from conftest import pymim_command, wait_until

import pymim
from pymim.api.plans import running
from pymim.support import publishing

STORED = Path(__file__).parent.parent / "stored"
OLD = {"plan.json": "old", "table.csv": "old", "01-a/record.json": "old", "02-b/record.json": "old"}
NEW = {"plan.json": "new", "table.csv": "new", "01-a/record.json": "new", "02-c/record.json": "new"}
MINE = {"notes.txt": "mine", "01-a/notes.txt": "mine"}
# Publishes NEW, and dies without any clean-up at the given change to the file system.
KILLED = """
import json, os, sys
from pathlib import Path
from pymim.support import publishing

folder, last, exchanges, old, new = Path(sys.argv[1]), *map(json.loads, sys.argv[2:])
changes = ("os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.link", "ctypes.dlsym")
if not exchanges:
    publishing._exchange = lambda *paths: False

def die(event, arguments):
    global last
    if event in changes and (last := last - 1) == 0:
        os._exit(9)

with publishing.locked_workspace(folder) as workspace:
    for name, text in new.items():
        (workspace.new / name).parent.mkdir(parents=True, exist_ok=True)
        (workspace.new / name).write_text(text)
    sys.addaudithook(die)
    workspace.publish(old, "plan.json")
"""


def held(folder):
    files = {x.relative_to(folder).as_posix(): x for x in folder.rglob("*") if x.is_file()}
    return {name: x.read_bytes() for name, x in files.items() if not name.startswith(".")}


@pytest.mark.parametrize("exchanges", [True, False], ids=["exchange", "journal"])
def test_a_kill_at_every_step_of_publishing(exchanges, tmp_path):
    probes = [tmp_path / "a", tmp_path / "b"]
    for probe in probes:
        probe.mkdir()
    if exchanges and not publishing._exchange(*probes):
        pytest.skip("this file system cannot exchange two directories")
    seen = []
    for step in itertools.count(1):
        folder = tmp_path / str(step) / "out"
        for name, text in (OLD | MINE).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text)
        arguments = map(json.dumps, (step, exchanges, list(OLD), NEW))
        status = subprocess.run([sys.executable, "-c", KILLED, folder, *arguments]).returncode
        assert {b"old", b"new"} - set(held(folder).values())
        if not exchanges:
            publishing.recover(folder)
        seen.append({name: content.decode() for name, content in held(folder).items()})
        assert seen[-1] in (OLD | MINE, NEW | MINE)
        if status != 9:
            break
    assert (status, seen[0], seen[-1]) == (0, OLD | MINE, NEW | MINE)
    assert sorted(os.listdir(folder)) == ["01-a", "02-c", "notes.txt", "plan.json", "table.csv"]
    assert os.listdir(folder.parent) == ["out"]


@pytest.fixture
def write_plan(tmp_path, index):
    index.to_csv(tmp_path / "index.csv", index=False)

    def write(terms, names="AB", method="delta", more=""):
        text = f'[defaults]\nindex = "index.csv"\ntreatment = "trt"\nformula = "y ~ {terms}"\n'
        text += f'method = "{method}"\n' + "".join(f'[[analysis]]\nname = "{x}"\n' for x in names)
        (tmp_path / "plan.toml").write_text(text + more)
        return tmp_path / "plan.toml"

    return write


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    place = tmp_path_factory.mktemp("first")
    pymim.example_data()[0].to_csv(place / "index.csv", index=False)
    (place / "plan.toml").write_text(
        '[defaults]\nindex = "index.csv"\ntreatment = "trt"\nformula = "y ~ trt"\n'
        'method = "delta"\n[[analysis]]\nname = "A"\n[[analysis]]\nname = "Dropped"\n'
    )
    pymim.run(place / "plan.toml", place / "out", jobs=1)
    return place / "out"


@pytest.fixture
def out(first_run, write_plan, tmp_path):
    return shutil.copytree(first_run, tmp_path / "out")


def counting_analyses(monkeypatch, stop_at=None):
    calls, analyse = [], running.analyse_quietly

    def counted(**options):
        calls.append(options)
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        return analyse(**options)

    monkeypatch.setattr(running, "analyse_quietly", counted)
    return calls


@pytest.mark.parametrize("data_changed", [False, True])
def test_an_interrupted_run_changes_nothing_and_resumes(
    data_changed, write_plan, out, index, monkeypatch
):
    before, plan = held(out), write_plan("trt + x1")
    calls = counting_analyses(monkeypatch, stop_at=2)
    with pytest.raises(KeyboardInterrupt):
        pymim.run(plan, out, jobs=1, overwrite=True)
    assert held(out) == before
    if data_changed:
        index[:900].to_csv(plan.with_name("index.csv"), index=False)
    results = pymim.run(plan, out, jobs=1, overwrite=True)
    assert len(calls) == 3 + data_changed
    assert results.tidy()["estimate"].nunique() == 1
    assert sorted(x.name for x in out.iterdir() if x.is_dir()) == ["01-a", "02-b"]
    assert pymim.rerun(out).passed


@pytest.mark.parametrize("name", ["record.json", "results.docx"])
def test_a_full_disk_leaves_the_earlier_run(name, write_plan, out, monkeypatch):
    before, write = held(out), Path.write_bytes

    def full(path, content):
        if path.name.endswith(name):
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(pymim.InputError, match=r"No space left.*as they were"):
        pymim.run(write_plan("trt + x1", "A"), out, overwrite=True)
    assert held(out) == before


def test_a_table_open_in_word_leaves_the_earlier_run(write_plan, out, monkeypatch):
    before, replace = held(out), Path.replace

    def as_on_windows(source, destination):
        if source == out / "results.docx":
            raise PermissionError(13, "The file is being used by another process")
        return replace(source, destination)

    monkeypatch.setattr(publishing, "_exchange", lambda *paths: False)
    monkeypatch.setattr(Path, "replace", as_on_windows)
    with pytest.raises(pymim.InputError, match=r"results.docx.*Close the file"):
        pymim.run(write_plan("trt + x1", "A"), out, overwrite=True)
    assert held(out) == before


def test_a_second_run_is_refused_and_a_killed_one_resumes(write_plan, out, cli):
    endless = 'method = "mim"\nM = 1000000\nformula = "y ~ trt * (x1 + x2)"\n'
    before, plan = held(out), write_plan("trt + x1", more=endless)
    arguments = ("run", plan, "--out", out, "--overwrite", "--jobs", 1)
    with subprocess.Popen(pymim_command(*arguments), stderr=subprocess.DEVNULL) as first:
        try:
            wait_until(lambda: (out / publishing.WORKSPACE / "finished" / "01-a.json").exists())
            second = cli(*arguments)
        finally:
            first.kill()
    assert (second.status, "Another run" in second.err) == (2, True)
    assert held(out) == before
    write_plan("trt + x1")
    again = subprocess.run(pymim_command(*arguments), capture_output=True, text=True)
    assert (again.returncode, "Resuming: 1 of the 2" in again.stderr) == (0, True)
    assert pymim.load(out).passed


@pytest.mark.parametrize(
    "name", ["results.csv", "results.docx", "01-a/effects.csv", "01-a/record.json"]
)
def test_a_file_from_another_run_is_found(name, out):
    assert pymim.rerun(out).passed
    content = (out / name).read_bytes()
    (out / name).write_bytes(content + b" ")
    with pytest.warns(pymim.PymimWarning, match=f"{name} has changed"):
        assert not pymim.load(out).passed
    assert pymim.rerun(out).summary().endswith("FAIL")


def test_a_mixture_from_an_earlier_release_is_found(tmp_path):
    out = shutil.copytree(STORED / "plan-1-corrected", tmp_path / "plan") / "results"
    assert pymim.load(out).mismatches == ()
    table = pd.read_csv(out / "results.csv")
    table.assign(estimate=table["estimate"] * 1.2).to_csv(out / "results.csv", index=False)
    with pytest.warns(pymim.PymimWarning, match="does not have the figures"):
        pymim.load(out)


def test_an_earlier_release_reruns_with_its_own_defaults():
    again = pymim.rerun(STORED / "plan-1-corrected" / "results")
    assert again.passed
    settings = again.reruns["Plateau"].result.settings
    assert (settings["arm_models"], settings["knot_placement"]) == ("shared", "quantiles")
    assert "not compared: unadjusted" in " ".join(again.reruns["Rates"].changed_versions)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("plan.json", b'{"schema": 1, "tit', "not a whole plan"),
        ("plan.json", b"[]", "not a whole plan"),
        ("plan.json", None, "no finished plan"),
        ("01-a/record.json", b"", "analysis 'A' cannot be opened"),
        ("01-a/record.json", None, "analysis 'A' cannot be opened"),
    ],
)
def test_damaged_files(name, content, words, out):
    (out / name).unlink()
    if content is not None:
        (out / name).write_bytes(content)
    for function in (pymim.load, pymim.rerun):
        with pytest.raises(pymim.InputError, match=words):
            function(out)


@pytest.mark.parametrize("edit", [("null", '"Women"'), ('"files"', '"other"')])
def test_an_edited_listing_is_found(edit, out):
    (out / "plan.json").write_text((out / "plan.json").read_text().replace(*edit, 1))
    with pytest.warns(pymim.PymimWarning, match="plan.json has changed"):
        pymim.load(out)


def test_data_that_change_during_a_run(write_plan, out, index, monkeypatch):
    before, plan, analyse = held(out), write_plan("trt + x1"), running.analyse_quietly

    def then_changed(**options):
        result = analyse(**options)
        index[:900].to_csv(options["index"], index=False)
        return result

    monkeypatch.setattr(running, "analyse_quietly", then_changed)
    with pytest.raises(pymim.InputError, match="changed while the plan was running"):
        pymim.run(plan, out, jobs=1, overwrite=True)
    assert held(out) == before
    assert pymim.run(plan, out, jobs=1, overwrite=True).tidy()["estimate"].nunique() == 1


def test_a_plan_and_an_analysis_do_not_share_a_folder(write_plan, out, fit):
    with pytest.raises(pymim.InputError, match="holds a plan's results"):
        fit(method="delta").save(out, overwrite=True)
    with pytest.raises(pymim.InputError, match="holds a single analysis"):
        pymim.run(write_plan("trt"), out / "01-a", overwrite=True)


def test_a_users_file_in_a_dropped_analysis_is_kept(write_plan, out):
    (out / "02-dropped" / "curves.csv").write_text("mine")
    pymim.run(write_plan("trt", "A"), out, overwrite=True)
    assert os.listdir(out / "02-dropped") == ["curves.csv"]
