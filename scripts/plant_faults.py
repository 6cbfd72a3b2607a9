"""Plants each fault of planted_faults.toml in a copy of pymim, and runs the quick dossier on it
until a check fails. A fault that no check catches shows a gap in the dossier."""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import click

ROOT = Path(__file__).resolve().parent.parent
_COPIED = ("pymim", "r_reference", "validation")


@dataclass(frozen=True)
class Fault:
    name: str
    right: str  # text that stands once in the package
    wrong: str
    first: str  # the check to try first, which only saves time

    def place(self, root: Path) -> Path:
        counts = {
            path: path.read_text(encoding="utf-8").count(self.right)
            for path in (root / "pymim").rglob("*.py")
        }
        if sum(counts.values()) != 1:
            raise click.ClickException(
                f"The text of {self.name!r} stands {sum(counts.values())} times in the package. "
                "Update planted_faults.toml."
            )
        return max(counts, key=counts.__getitem__)


def read_faults() -> list[Fault]:
    text = (ROOT / "scripts" / "planted_faults.toml").read_text(encoding="utf-8")
    return [Fault(**fault) for fault in tomllib.loads(text)["fault"]]


def first_failure(first: str, hasty: bool) -> str:
    """Runs in the faulty copy. A crash counts too, and says so in its note."""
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
            return f"{name}. {outcome.note[:150]}"
    return ""


def catcher(fault: Fault, hasty: bool) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch)
        for folder in _COPIED:
            shutil.copytree(ROOT / folder, copy / folder)
        path = fault.place(copy)
        path.write_text(
            path.read_text(encoding="utf-8").replace(fault.right, fault.wrong), encoding="utf-8"
        )
        return subprocess.run(
            [sys.executable, "-P", __file__, "--in-copy", fault.first, *["--hasty"] * hasty],
            env=os.environ | {"PYTHONPATH": scratch},
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        ).stdout.strip()


@click.command()
@click.argument("words", nargs=-1)
@click.option("--jobs", default=os.cpu_count(), help="Faults to try at once.")
@click.option("--hasty", is_flag=True, help="Try only the check that each fault names.")
@click.option("--in-copy", hidden=True)
def main(words: tuple[str, ...], jobs: int, hasty: bool, in_copy: str | None) -> None:
    """With WORDS, only the faults whose names hold one of them."""
    if in_copy:
        click.echo(first_failure(in_copy, hasty))
        return
    faults = [f for f in read_faults() if any(word in f.name for word in words or [""])]
    survivors = 0
    with ThreadPoolExecutor(jobs) as pool:
        for fault, found in zip(faults, pool.map(lambda f: catcher(f, hasty), faults), strict=True):
            click.echo(f"{fault.name}: {found or 'SURVIVED'}")
            survivors += not found
    click.echo(f"{len(faults) - survivors} of {len(faults)} faults were caught.")
    sys.exit(1 if survivors or not faults else 0)


if __name__ == "__main__":
    main()
