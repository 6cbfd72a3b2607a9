"""Plants each fault of planted_faults.toml in a copy of pymim, and runs the quick dossier on it
until a check fails. A fault that no check catches shows a gap in the dossier.

A fault that only stops the program is not caught: it shows nothing of the checks, and must be
written again.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import click

ROOT = Path(__file__).resolve().parent.parent
_COPIED = ("pymim", "r_reference", "validation")
CAUGHT, SURVIVED, CRASHED = "caught by", "SURVIVED", "CRASHED"


@dataclass(frozen=True)
class Fault:
    name: str
    right: str  # text that stands once in the package
    wrong: str
    first: str  # the check to try first, which only saves time
    compare: Sequence[str] = ()  # an analysis, and the check of `pymim compare` that must fail

    def planted(self, root: Path) -> tuple[Path, str]:
        """The file that it belongs in, and that file's text with the fault."""
        texts = {x: x.read_text(encoding="utf-8") for x in (root / "pymim").rglob("*.py")}
        if (count := sum(text.count(self.right) for text in texts.values())) != 1:
            raise click.ClickException(
                f"The text of {self.name!r} stands {count} times in the package. Update "
                "planted_faults.toml."
            )
        path = next(path for path, text in texts.items() if self.right in text)
        return path, texts[path].replace(self.right, self.wrong)


def _listing() -> dict[str, Any]:
    return tomllib.loads((ROOT / "scripts" / "planted_faults.toml").read_text(encoding="utf-8"))


def read_faults() -> list[Fault]:
    return [Fault(**fault) for fault in _listing()["fault"]]


def in_dossier(first: str, hasty: bool) -> str:
    """Runs in the faulty copy."""
    from pymim.evidence.dossier.catalogue import VALIDATIONS, run_validation
    from pymim.evidence.dossier.validation import Context
    from pymim.support.progress import hidden_progress

    rest = [v.id for v in VALIDATIONS.values() if v.level == "quick" and v.id != first]
    for name in [first] if hasty else [first, *rest]:
        with hidden_progress():
            outcome = run_validation(VALIDATIONS[name], Context(jobs=1))
        if outcome.status == "not-run":
            raise click.ClickException(outcome.note)
        if outcome.status == "fail":
            verdict = CAUGHT if outcome.evidence.comparisons else f"{CRASHED} in"
            return f"{verdict} {name}. {outcome.note[:150]}"
    return SURVIVED


def _compare_verdict(printed: str, expected: str) -> str:
    failed = {x["name"]: x["where"] for x in json.loads(printed)["checks"] if not x["passed"]}
    if expected not in failed:
        return f"{SURVIVED} {expected!r}, and failed {list(failed)}"
    return f"{CAUGHT} {expected!r}" + (f", at {failed[expected]}" if failed[expected] else "")


def _write_files(folder: Path) -> None:
    from pymim.evidence.studies.example_files import write_example
    from pymim.evidence.studies.study_files import write_study

    write_example(folder)
    write_study(folder)


def try_fault(fault: Fault, hasty: bool, files: Path | None) -> str:
    """With `files`, by `pymim compare` on its analysis of them; otherwise by the dossier."""
    arguments = ["-P", __file__, "--in-copy", fault.first, *(["--hasty"] if hasty else [])]
    if files:
        analysis = shlex.split(_listing()["analyses"][fault.compare[0]])
        arguments = ["-m", "pymim", "compare", *analysis, "--seed", "1", "--json"]
    with tempfile.TemporaryDirectory() as scratch:
        for folder in _COPIED:
            shutil.copytree(ROOT / folder, Path(scratch, folder))
        path, text = fault.planted(Path(scratch))
        path.write_text(text, encoding="utf-8")
        done = subprocess.run(
            [sys.executable, *arguments],
            env=os.environ | {"PYTHONPATH": scratch},
            cwd=files,
            capture_output=True,
            text=True,
        )
    if not done.stdout.strip():
        return f"{CRASHED}. {done.stderr.strip()[-200:]}"
    return _compare_verdict(done.stdout, fault.compare[1]) if files else done.stdout.strip()


@click.command()
@click.argument("words", nargs=-1)
@click.option("--jobs", default=os.cpu_count(), help="Faults to try at once.")
@click.option("--hasty", is_flag=True, help="Try only the check that each fault names.")
@click.option("--compare", is_flag=True, help="Run `pymim compare` in place of the dossier.")
@click.option("--in-copy", hidden=True)
def main(
    words: tuple[str, ...], jobs: int, hasty: bool, compare: bool, in_copy: str | None
) -> None:
    """With WORDS, only the faults whose names hold one of them."""
    if in_copy:
        click.echo(in_dossier(in_copy, hasty))
        return
    faults = [x for x in read_faults() if any(word in x.name for word in words or [""])]
    faults, caught = [x for x in faults if x.compare or not compare], 0
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(jobs) as pool:
        if compare:
            _write_files(Path(scratch))
        attempt = partial(try_fault, hasty=hasty, files=Path(scratch) if compare else None)
        for fault, verdict in zip(faults, pool.map(attempt, faults), strict=True):
            click.echo(f"{fault.name}: {verdict}")
            caught += verdict.startswith(CAUGHT)
    click.echo(f"{caught} of {len(faults)} faults were caught.")
    sys.exit(0 if caught == len(faults) > 0 else 1)


if __name__ == "__main__":
    main()
