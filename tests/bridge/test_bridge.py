"""R's process, and the authors' code."""

import contextlib
import hashlib
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from conftest import has_ended, pymim_command, wait_until

import pymim
from pymim.bridge import installation, request, session
from pymim.bridge.installation import find_installation
from pymim.bridge.session import call_r, r_process_id

pytestmark = pytest.mark.r

# A stand-in with the authors' interface: maximum likelihood, with a parametric bootstrap.
STAND_IN = """
stop("the script itself must never run")
gcomp.ml.wrapper <- function(datasets, resamples) {
  fit <- glm(y ~ trt * (x1 + x2), binomial, datasets[[1]])
  beta <- MASS::mvrnorm(resamples, coef(fit), vcov(fit))
  design <- function(arm) model.matrix(~ trt * (x1 + x2), cbind(datasets[[2]], trt = arm))
  risk <- function(arm) colMeans(plogis(design(arm) %*% t(beta)))
  effect <- qlogis(risk(1)) - qlogis(risk(0))
  list(mean(effect), var(effect), quantile(effect, 0.025), quantile(effect, 0.975))
}
mim.wrapper = function(datasets, M, n.chains, warmup, iters) {
  print(exists("stan_glm") || stop("rstanarm is not attached"))
  list(M, n.chains, warmup, iters)
}
"""


def test_r_is_reused_from_any_thread_and_survives_an_error():
    call_r("versions")
    first = r_process_id()
    with pytest.raises(pymim.RError, match="R stopped with an error"):
        call_r("design", {})
    with ThreadPoolExecutor(3) as pool:
        assert len({answer["R"][0] for answer, _ in pool.map(call_r, ["versions"] * 6)}) == 1
    assert r_process_id() == first != os.getpid()


def test_a_fork_gets_an_r_of_its_own(monkeypatch):
    call_r("versions")
    parents = session._session
    monkeypatch.setattr(parents, "owner", -1)  # what a forked child sees
    call_r("versions")
    assert r_process_id() != parents.process.pid
    assert parents.process.poll() is None
    parents.close()


def test_r_refuses_an_unlisted_function_on_its_own(fit):
    asked = request.r_request(fit(M=10).problem)
    asked["formula"][-2]["value"] = "system"
    with pytest.raises(pymim.RError, match="may not call system"):
        call_r("design", asked)


def test_a_crash_is_reported_and_r_starts_again(tmp_path):
    (tmp_path / "main.R").write_text("mim.wrapper <- function(...) tools::pskill(Sys.getpid(), 9)")
    with pytest.raises(pymim.RError, match="ended unexpectedly"):
        pymim.compare(authors_code=tmp_path)
    assert r_process_id() is None
    assert call_r("versions")[0]["rstanarm"]


@pytest.mark.parametrize(("sent", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_no_r_is_left_behind(sent, status):
    def workers():
        with contextlib.suppress(psutil.Error):
            return [
                p
                for p in psutil.Process(parent.pid).children()
                if "worker.py" in " ".join(p.cmdline()) and p.cpu_times().user > 0.7
            ]

    with subprocess.Popen(
        pymim_command("compare"),
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as parent:
        children = wait_until(workers)
        parent.send_signal(sent)
        assert "Traceback" not in parent.communicate()[1]
    assert parent.returncode == status
    assert wait_until(lambda: has_ended(children[0]))


def test_the_authors_functions_run_alone_and_are_hashed(fit, tmp_path):
    folder = tmp_path / 'a "quoted" folder'
    folder.mkdir()
    (folder / "main.R").write_text(STAND_IN)
    comparison = pymim.compare(authors_code=folder, method="bootstrap")
    assert (comparison.reference, comparison.failures) == ("authors", [])
    assert (
        comparison.r.provenance["authors_code"]["sha256"]
        == hashlib.sha256(STAND_IN.encode()).hexdigest()
    )
    echoed = fit(authors_code=folder)
    assert (echoed.estimate, echoed.variance, echoed.conf_low, echoed.conf_high) == pytest.approx(
        (1000, 2, 2000, 4000)
    )
    assert "estimate" in pymim.compare(authors_code=folder).failures
    echoed.save(tmp_path / "out")
    with pytest.raises(pymim.InputError, match="`authors_code`"):
        pymim.rerun(tmp_path / "out")
    with pytest.raises(pymim.InputError, match="the formula differs"):
        fit("y ~ trt + x1", authors_code=folder)


def test_the_r_engine_from_the_command_line_reruns(cli, files, tmp_path):
    done = cli(
        "fit",
        *files,
        "--engine",
        "r",
        "--method",
        "bootstrap",
        "--resamples",
        40,
        "--out",
        tmp_path / "out",
        "--json",
    )
    assert done.json["settings"]["engine"] == "r"
    assert cli("rerun", tmp_path / "out", "--json").json["status"] == "identical"


@pytest.fixture
def new_r(tmp_path, monkeypatch):
    """R is looked for and started afresh, in an empty working folder and with an empty home."""
    libraries = getattr(find_installation(), "libraries", ())
    monkeypatch.setenv("R_LIBS_SITE", os.pathsep.join(libraries))  # rstanarm may be in the real one
    for name in ("home", "work"):
        (tmp_path / name).mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "work")
    session.stop_r()
    find_installation.cache_clear()
    yield
    session.stop_r()
    find_installation.cache_clear()


@pytest.fixture
def ask(new_r, tmp_path, monkeypatch):
    """The value of some R code in the worker, as a job in one more file of the bridge's folder."""
    bridge = tmp_path / "bridge"
    shutil.copytree(session._HERE, bridge)
    monkeypatch.setattr(session, "_HERE", bridge)

    def value_of(code):
        (bridge / "question.R").write_text(f"job_question <- function(request) {code}")
        return call_r("question")[0]

    return value_of


@pytest.mark.parametrize("route", [".Rprofile", "R_PROFILE", "R_PROFILE_USER"])
def test_no_start_up_code_of_the_working_folder_runs(new_r, tmp_path, route):
    mark = tmp_path / "ran"
    Path(".Rprofile" if route == ".Rprofile" else "code.R").write_text(f'file.create("{mark}")\n')
    if route != ".Rprofile":
        Path(".Renviron").write_text(f"{route}={Path('code.R').absolute()}\n")
    assert call_r("versions")[0]["rstanarm"]
    assert not mark.exists()


def test_an_renv_project_does_not_break_the_bridge(new_r):
    Path("renv").mkdir()
    Path(".Rprofile").write_text('source("renv/activate.R")\n')
    Path("renv/activate.R").write_text(
        'cat("- Project loaded.\\n"); Sys.setenv(R_LIBS_SITE = "renv"); stop("no renv here")\n'
    )
    assert call_r("versions")[0]["rstanarm"]


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("source", ["R_LIBS", "R_LIBS_USER", ".Renviron"])
def test_the_users_libraries_are_found(ask, tmp_path, monkeypatch, source, relative):
    library = tmp_path / "work" / "my bibliothèque"
    library.mkdir()
    (library / "boot").symlink_to(
        next(path for x in find_installation().libraries if (path := Path(x, "boot")).is_dir())
    )
    find_installation.cache_clear()
    entry = library.name if relative else str(library)
    if source == ".Renviron":
        (tmp_path / "home" / source).write_text(f'R_LIBS_USER="{entry}"\n', encoding="utf-8")
    else:
        monkeypatch.setenv(source, entry)
    assert ask('find.package("boot")') == [str(library / "boot")]


@pytest.fixture
def accented(fit, index, target):
    """R's estimate with a name and a label beyond ASCII, and without."""

    def estimate(name, label):
        data = index.rename(columns={"x1": name}).assign(trt=index["trt"].map({0: "A", 1: label}))
        options = {"engine": "r", "method": "bootstrap", "resamples": 20, "reference": "A"}
        rows = target.rename(columns={"x1": name})[:100]
        return fit(f"y ~ trt * {name}", data, target=rows, **options).estimate

    return estimate


@pytest.mark.parametrize("source", ["environment", ".Renviron"])
def test_names_beyond_ascii_under_a_bad_locale(new_r, accented, tmp_path, monkeypatch, source):
    if source == ".Renviron":
        (tmp_path / "home" / source).write_text("LC_ALL=C\n")
    else:
        monkeypatch.setenv("LC_ALL", "xx_XX.UTF-8")
    assert accented("âge", "Traité 治療") == accented("age", "Treated")


def test_without_any_utf8_locale_only_ascii_is_taken(new_r, accented, monkeypatch):
    monkeypatch.setenv("LC_ALL", "xx_XX.UTF-8")
    monkeypatch.setattr(session, "UTF8_LOCALES", ("xx_XX.UTF-8",), raising=False)
    for name, label, text in [("âge", "Treated", "âge"), ("age", "Traité", "Traité")]:
        with pytest.raises(pymim.RError, match=f"cannot read '{text}'.*UTF-8 locale"):
            accented(name, label)
    assert accented("age", "Treated") < 0


def test_r_sorts_and_spells_alike_whatever_locale_it_starts_in(ask, monkeypatch):
    monkeypatch.setenv("LC_ALL", "C")
    assert ask(r'sort(c("B", "z", enc2native("\u00e9"), "a"))') == ["a", "B", "é", "z"]


def test_r_home_with_a_trailing_slash(new_r, monkeypatch):
    home = find_installation().home
    find_installation.cache_clear()
    monkeypatch.setenv("R_HOME", f"{home}/")
    assert call_r("versions")[0]["R"] == [find_installation().version]


def test_a_wrong_r_home_is_named(new_r, tmp_path, monkeypatch):
    monkeypatch.setenv("R_HOME", str(tmp_path / "nowhere"))
    with pytest.raises(pymim.MissingComponentError, match="nowhere, where R_HOME points"):
        call_r("versions")


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        ({"machine": "a"}, "a"),
        ({"machine": "a", "user": "b"}, "b"),
        ({"machine": "a", "machine/4.10.0": "b"}, "a"),
        ({"machine": "removed", "machine/4.9.1": "a", "machine/4.10.0": "b"}, "b"),
        ({"user": None, "user/4.5.1": "a"}, "a"),
    ],
)
def test_r_is_found_in_the_windows_registry(tmp_path, monkeypatch, entries, expected):
    def open_key(parent, name):
        key = parent if name in ("", r"Software\R-core\R") else f"{parent}/{name}"
        if key not in entries:
            raise FileNotFoundError(key)
        return contextlib.nullcontext(key)

    def value(key, name):
        if name != "InstallPath" or entries[key] is None:
            raise FileNotFoundError(name)
        return str(tmp_path / entries[key]), 1

    def children(key):
        return [name.split("/")[1] for name in entries if name.startswith(f"{key}/")]

    winreg = SimpleNamespace(
        HKEY_CURRENT_USER="user",
        HKEY_LOCAL_MACHINE="machine",
        OpenKey=open_key,
        QueryValueEx=value,
        QueryInfoKey=lambda key: (len(children(key)), 0, 0),
        EnumKey=lambda key, at: children(key)[at],
    )
    for name in "ab":
        (tmp_path / name / "bin").mkdir(parents=True)
        (tmp_path / name / "bin" / "Rscript.exe").touch(mode=0o755)
    monkeypatch.setitem(sys.modules, "winreg", winreg)
    monkeypatch.setattr(installation, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("R_HOME", raising=False)
    assert installation.rscript() == str(tmp_path / expected / "bin" / "Rscript.exe")


def test_the_conda_check_says_how_to_get_micromamba(tmp_path):
    (tmp_path / "dirname").symlink_to(shutil.which("dirname"))
    done = subprocess.run(
        [shutil.which("bash"), Path(__file__).parent.parent.parent / "scripts" / "conda-check"],
        env={"PATH": str(tmp_path), "HOME": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2
    assert "micromamba is not on the PATH. Install it" in done.stderr


@pytest.mark.r
def test_rstanarm_starts_again_when_a_probit_chain_cannot():
    index, target = pymim.example_data()
    options = {"link": "probit", "method": "bayes", "seed": 1}  # with which one chain cannot
    ours, theirs = (
        pymim.gcomp("y ~ trt * (x1 + x2)", index, "trt", target[:50], engine=engine, **options)
        for engine in ("python", "r")
    )
    assert theirs.estimate == pytest.approx(ours.estimate, abs=0.2 * ours.std_error)
