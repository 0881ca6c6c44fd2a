"""Finds the manual's pages and their code blocks, and runs the blocks as a reader would."""

import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
# The folders of a clone that the manual's commands name.
NAMED_FOLDERS = ("examples", "tools")


def pages() -> list[Path]:
    """The README, then the pages in the order of its table."""
    table = README.read_text(encoding="utf-8").partition("## Documentation")[2]
    return [README, *(ROOT / name for name in re.findall(r"\((docs/[\w-]+\.md)\)", table))]


def blocks(text: str, language: str) -> list[str]:
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def prepare(folder: Path) -> None:
    """Makes a folder in which the manual's commands run as they do in a clone."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in NAMED_FOLDERS:
        if not (folder / name).exists():
            (folder / name).symlink_to(ROOT / name)


def run(code: str, language: str, folder: Path) -> None:
    """Runs `sh` or `python` code with this environment's kinest, and raises if it fails."""
    command = {"sh": ["bash", "-ec"], "python": [sys.executable, "-c"]}[language]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [*command, code],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(f"exit status {done.returncode} from\n{code}\n{done.stderr}")
