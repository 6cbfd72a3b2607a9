"""Runs the commands of the README and the tutorials, and writes their output into those pages.

`<!-- output A:B,… -->` after a block of commands stands for those slices of the paragraphs that the
last one prints. `<!-- picture FILE -->` copies a file that they wrote to the image that follows,
and `<!-- file FILE -->` to the block that follows.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from pymim.cli import main

ROOT = Path(__file__).resolve().parent.parent
_COMMANDS = re.compile(
    r"^```sh\n(?P<lines>(pymim|cd) .*?)^```\n"
    r"(\n<!-- output (?P<part>[-\d:,]+) -->\n```text\n.*?^```\n)?",
    re.S | re.M,
)
_FILE = re.compile(r"(<!-- file (\S+) -->\n```\w+\n).*?^```\n", re.S | re.M)
_PICTURE = re.compile(r"<!-- picture (\S+) -->\n!\[[^\]]*\]\(([^)]+)\)")


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").glob("tutorial-*.md"))]


def _printed(line: str) -> str:
    if not line.startswith("pymim "):
        return subprocess.run(line, shell=True, capture_output=True, text=True, check=True).stdout
    with contextlib.redirect_stdout(io.StringIO()) as out:
        try:
            main(shlex.split(line, comments=True)[1:])
        except SystemExit as stopped:
            if stopped.code:
                raise RuntimeError(f"{line} ended with status {stopped.code}.") from stopped
    return out.getvalue()


def _with_output(block: re.Match[str]) -> str:
    *_, last = map(_printed, block["lines"].replace("\\\n", "").splitlines())
    commands = f"```sh\n{block['lines']}```\n"
    if not block["part"]:
        return commands
    paragraphs, shown = last.rstrip().split("\n\n"), []
    for part in block["part"].split(","):
        shown += paragraphs[slice(*(int(end) if end else None for end in part.split(":")))]
    text = "\n\n".join(shown)
    return f"{commands}\n<!-- output {block['part']} -->\n```text\n{text}\n```\n"


def run_page(page: Path) -> tuple[str, dict[Path, Path]]:
    """In the working folder. Gives the page's new text, and the file behind each picture."""
    text = _COMMANDS.sub(_with_output, page.read_text(encoding="utf-8"))
    text = _FILE.sub(lambda x: f"{x[1]}{Path(x[2]).read_text(encoding='utf-8')}```\n", text)
    return text, {page.parent / shown: Path(made) for made, shown in _PICTURE.findall(text)}


if __name__ == "__main__":
    for page in pages():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            text, pictures = run_page(page)
            page.write_text(text, encoding="utf-8")
            for shown, made in pictures.items():
                shown.parent.mkdir(exist_ok=True)
                shutil.copyfile(made, shown)
