"""Board files."""

import tomllib
from pathlib import Path

from kinest.boards.board import REFERENCE, Board
from kinest.files.documents import load


def read_board(path: str | Path | None) -> Board:
    """Read a board file; with no path, give the manual's wiring."""
    if path is None:
        return REFERENCE
    return load(Path(path), Board, tomllib.loads, "a board file in TOML")
