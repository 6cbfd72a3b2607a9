"""Neither a second run nor a locked file loses a result."""

from pathlib import Path

import pytest
from filelock import SoftFileLock

import pymim
from pymim.support import atomic
from pymim.support.atomic import whole_folder

OWNED = ("record.json", "effects.csv", "means.csv")


def fill(staging, text):
    for name in OWNED:
        (staging / name).write_text(text)


def save(folder, text, overwrite=False):
    with whole_folder(folder, OWNED, overwrite) as staging:
        fill(staging, text)


def held(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.is_file()}


def test_the_slower_of_two_runs_is_told_and_kept(tmp_path):
    def slower():
        with whole_folder(tmp_path, OWNED, False) as staging:
            fill(staging, "slow")
            save(tmp_path, "quick")

    with pytest.raises(pymim.InputError, match=r"already holds .* kept in .*unsaved-"):
        slower()
    assert held(tmp_path) == dict.fromkeys(OWNED, "quick")
    assert held(next(tmp_path.glob("unsaved-*"))) == dict.fromkeys(OWNED, "slow")


def test_two_runs_do_not_move_their_files_in_together(tmp_path, monkeypatch):
    monkeypatch.setattr(atomic, "_LOCK_SECONDS", 0)
    with SoftFileLock(tmp_path / ".saving"), pytest.raises(pymim.InputError, match="Another run"):
        save(tmp_path, "new", overwrite=True)
    assert held(tmp_path) == {}


@pytest.mark.parametrize("locked", OWNED)
def test_a_file_open_in_excel_loses_neither_result(locked, tmp_path, monkeypatch):
    def as_on_windows(method):
        def guarded(*paths, **options):
            if tmp_path / locked in paths:
                raise PermissionError(13, "The file is being used by another process")
            return method(*paths, **options)

        return guarded

    save(tmp_path, "old")
    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(Path, name, as_on_windows(getattr(Path, name)))
    with pytest.raises(pymim.InputError, match=f"{locked}.*Close the file"):
        save(tmp_path, "new", overwrite=True)
    assert held(tmp_path) == dict.fromkeys(OWNED, "old")
    assert [held(x) for x in tmp_path.iterdir() if x.is_dir()] == [dict.fromkeys(OWNED, "new")]


@pytest.mark.parametrize("step", range(1, 7))
def test_ctrl_c_at_any_move_leaves_the_earlier_result(step, tmp_path, monkeypatch):
    save(tmp_path, "old")
    moves, replace = [], Path.replace

    def interrupted(source, destination):
        moves.append(replace(source, destination))
        if len(moves) == step:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        save(tmp_path, "new", overwrite=True)
    assert held(tmp_path) == dict.fromkeys(OWNED, "old")


def test_a_folder_in_a_files_place_is_not_deleted(tmp_path):
    (tmp_path / "means.csv").mkdir()
    with pytest.raises(pymim.InputError, match="is a folder"):
        save(tmp_path, "new", overwrite=True)
