"""Prints what one extra needs, or with `build` what compiling needs, as a requirements file.

`pip install ".[extra]"` would compile kinest again for every extra. With this list, the Makefile
compiles it once, and does so while the packages are being installed.
"""

import re
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

SETTINGS = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))


def packages_of(extra: str) -> Iterator[str]:
    for requirement in SETTINGS["project"]["optional-dependencies"][extra]:
        if others := re.fullmatch(r"kinest\[(.*)\]", requirement):
            for other in others[1].split(","):
                yield from packages_of(other)
        else:
            yield requirement


def requirements(extra: str) -> list[str]:
    if extra == "build":
        return list(SETTINGS["build-system"]["requires"])
    return [*SETTINGS["project"]["dependencies"], *packages_of(extra)]


if __name__ == "__main__":
    sys.stdout.writelines(f"{line}\n" for line in requirements(sys.argv[1]))
