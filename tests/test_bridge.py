"""R's process, and the authors' code."""

import contextlib
import hashlib
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from conftest import has_ended, pymim_command, wait_until

import pymim
from pymim.bridge import request, session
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
    with pytest.raises(pymim.InputError, match="--authors-code"):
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
