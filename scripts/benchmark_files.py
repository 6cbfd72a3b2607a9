"""Times the reading of a wide and of a long CSV file, and the refusal of input past each limit.

Each figure is for a whole process. It needs about 1 GB of temporary space.
"""

import bz2
import gzip
import lzma
import os
import resource
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

ROWS, UNUSED = 150_000, 300
CAP = 2 * 2**30
MODEL = ["--formula", "y ~ trt * (x1 + x2)", "--treatment", "trt"]
# In a process of its own: a child's peak memory starts from its parent's.
WRITE = """
import sys, numpy as np, pandas as pd
path, rows, unused = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
rng = np.random.default_rng(1)
x1, x2, trt = rng.normal(size=rows).round(4), rng.normal(size=rows).round(4), np.arange(rows) % 2
y = rng.binomial(1, 1 / (1 + np.exp(-x1 + trt)))
used = pd.DataFrame({"x1": x1, "x2": x2, "trt": trt, "y": y})
if unused < 0:
    used[["x1", "x2"]].to_csv(path, index=False)
    sys.exit()
rest = pd.DataFrame(rng.normal(size=(min(rows, 5000), unused)).round(4)).add_prefix("v")
left, right = (frame.to_csv(index=False).splitlines() for frame in (used, rest))
with open(path, "w") as file:
    file.write(f"{left[0]},{right[0]}\\n")
    file.writelines(f"{row},{right[1 + at % 5000]}\\n" for at, row in enumerate(left[1:]))
"""
ZSTD = """
import sys, pyarrow
sys.stdout.buffer.write(pyarrow.compress(sys.stdin.buffer.read(), "zstd"))
"""


def python(code: str, *arguments: Any) -> list[Any]:
    return [sys.executable, "-c", code, *arguments]


def fit(*arguments: Any) -> list[Any]:
    return [sys.executable, "-m", "pymim", "fit", *arguments, *MODEL]


def show(label: str, command: list[Any], refused: bool = False) -> None:
    def cap() -> None:
        resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))

    process = subprocess.Popen(
        list(map(str, command)),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=cap if refused else None,
    )
    message = process.stderr.read().strip() if process.stderr else ""
    _, status, usage = os.wait4(process.pid, 0)
    if bool(status) != refused or (refused and "the limit" not in message):
        raise click.ClickException(f"{label} did not end as expected: {message}")
    seconds = usage.ru_utime + usage.ru_stime
    megabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    click.echo(f"{label:44}{seconds:6.1f} CPU s{megabytes:6.0f} MB  {message if refused else ''}")


def written(path: Path, rows: int, unused: int) -> Path:
    subprocess.run(python(WRITE, str(path), str(rows), str(unused)), check=True)
    return path


def oversized(folder: Path) -> Iterator[tuple[str, Path]]:
    path, header = folder / "oversized", b"x1,x2,trt,y\n"
    rows = b"0.5,1.5,1,0\n" * 400_000  # a thousand times this is 4.8 GB
    packers: dict[str, Any] = {
        "gzip": gzip.compress,
        "bzip2": bz2.compress,
        "xz": lambda data: lzma.compress(data, preset=1),
        "zstd": lambda data: subprocess.check_output(python(ZSTD), input=data),
    }
    for kind, pack in packers.items():
        for what, start in (("text", header), ("R data", b"RDX3\n")):
            path.write_bytes(pack(start) + pack(rows) * 1000)
            yield f"4.8 GB of {what} in {kind}", path
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("trial.csv", "w", force_zip64=True) as member,
    ):
        member.writelines([rows] * 450)
    yield "2.2 GB of text in zip", path
    os.truncate(path, 5 * 10**9)
    yield "A file of 5 GB", path
    path.write_bytes(header[:-1] + b",v" * 100_000 + b"\n")
    yield "100,000 columns", path
    with path.open("wb") as file:
        file.writelines([header, *[rows] * 130])
    yield "52 million rows", path


@click.command(help=__doc__)
@click.option("--refusals", is_flag=True, help="Time the refusals, under a 2 GB cap on memory.")
def main(refusals: bool) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        trial, long = written(folder / "trial", 1000, 1), written(folder / "long", 10**6, -1)
        if refusals:
            for label, path in oversized(folder):
                show(label, fit(path), refused=True)
            many = fit(trial, "--target", long, "-M", 10**6)
            show("A million draws for a million rows", many, refused=True)
            return
        delta = ["--method", "delta"]
        show("pymim, 1000 rows", fit(trial, *delta))
        for rows in (ROWS // 10, ROWS):
            wide = written(folder / "wide", rows, UNUSED)
            size = f"{wide.stat().st_size / 1e6:.0f} MB"
            show(f"pymim, wide file of {size}", fit(wide, *delta))
            read = "import sys, pandas; pandas.read_csv(sys.argv[1])"
            show(f"pandas, wide file of {size}", python(read, wide))
        show("pymim, target of a million rows", fit(trial, "--target", long, *delta))


if __name__ == "__main__":
    main()
