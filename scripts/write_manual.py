"""Runs the manual's commands, and writes their results and the generated tables into its pages.

Each page runs in an empty folder, from top to bottom. These comments mark what to do:

- `<!-- save FILE -->` writes the block that follows to a file.
- `<!-- file FILE -->` copies a file into the block that follows.
- `<!-- output A:B,C:D -->` copies what the last command printed into the block that follows.
  The slices choose paragraphs, or lines if they follow the word `lines`. `file` takes them too.
- `<!-- picture FILE -->` copies a file to the image that follows.
- `<!-- generated NAME -->` replaces everything up to `<!-- end -->` with a table from the code.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

from supported_methods import support_table

from pymim.cli import main
from pymim.report.cautions import statements

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

_BLOCK = re.compile(
    r"(?P<head>^(<!-- (?P<mark>save|file|output) (?P<words>[^\n]*) -->\n)?```(?P<language>\w+)\n)"
    r"(?P<body>.*?)^```\n",
    re.S | re.M,
)
_GENERATED = re.compile(r"(<!-- generated (\w+) -->\n).*?(?=<!-- end -->)", re.S)
_PICTURE = re.compile(r"<!-- picture (\S+) -->\n!\[[^\]]*\]\(([^)]+)\)")

Runner = Callable[[list[str]], str]


def commands_in(block: str) -> list[list[str]]:
    return [shlex.split(line, comments=True) for line in block.replace("\\\n", "").splitlines()]


def run_command(command: list[str]) -> str:
    """What the command prints. Those that install or test pymim are skipped."""
    if command[0] == "cd":
        os.chdir(command[1])
    if command[0] == "Rscript":
        return subprocess.check_output(command, text=True)
    if command[0] != "pymim":
        return ""
    with contextlib.redirect_stdout(io.StringIO()) as out:
        try:
            main(command[1:])
        except SystemExit as stopped:
            if stopped.code:
                message = f"{shlex.join(command)} ended with status {stopped.code}."
                raise RuntimeError(message) from stopped
    return out.getvalue()


def _excerpt(text: str, words: list[str]) -> str:
    separator = "\n" if "lines" in words else "\n\n"
    parts, shown = text.rstrip().split(separator), []
    for part in (words[-1] if words else ":").split(","):
        shown += parts[slice(*(int(end) if end else None for end in part.split(":")))]
    return separator.join(shown) + "\n"


def _code_table(kind: str) -> list[list[str]]:
    return [["Code", "Meaning"], *([f"`{code}`", x] for code, x in statements()[kind].items())]


def _generated(name: str) -> str:
    titles, *rows = support_table() if name == "methods" else _code_table(name)
    lines = [f"| {' | '.join(cells)} |\n" for cells in (titles, *rows)]
    return "".join(["\n", lines[0], "|---" * len(titles) + "|\n", *lines[1:], "\n"])


def run_page(page: Path, run: Runner = run_command) -> tuple[str, dict[Path, Path]]:
    """Runs in the working folder. Gives the page's new text, and the file behind each picture."""
    printed = ""

    def updated(block: re.Match[str]) -> str:
        nonlocal printed
        body, words = block["body"], (block["words"] or "").split()
        if block["language"] == "sh":
            *_, printed = map(run, commands_in(body))
        elif block["mark"] == "save":
            Path(words[0]).write_text(body, encoding="utf-8")
        elif block["mark"] == "file":
            body = _excerpt(Path(words[0]).read_text(encoding="utf-8-sig"), words[1:])
        elif block["mark"] == "output":
            body = _excerpt(printed, words)
        return f"{block['head']}{body}```\n"

    text = _BLOCK.sub(updated, page.read_text(encoding="utf-8"))
    text = _GENERATED.sub(lambda found: found[1] + _generated(found[2]), text)
    return text, {page.parent / shown: Path(made) for made, shown in _PICTURE.findall(text)}


if __name__ == "__main__":
    for page in PAGES:
        if not re.search("<!-- (file|output|picture|generated) ", page.read_text(encoding="utf-8")):
            continue
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            text, pictures = run_page(page)
            page.write_text(text, encoding="utf-8")
            for shown, made in pictures.items():
                shutil.copyfile(made, shown)
