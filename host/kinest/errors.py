"""The one exception that means "your input, not our bug"."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path


class InputError(ValueError):
    """Bad input: a file, an argument, a model, or a board that does not answer.

    The message names where the fault is and what to do about it. It is a ValueError. A command
    prints the message and exits with 2.

    Examples
    --------
    >>> import kinest
    >>> try:
    ...     kinest.read_rig("absent.toml")
    ... except kinest.InputError as error:
    ...     print(error)
    absent.toml: No such file or directory; check the path
    """


def require(extra: str, *modules: str) -> None:
    """Names the extra to install, if one of its modules is absent."""
    for module in modules:
        if find_spec(module) is None:
            raise InputError(
                f'this needs {module}; in kinest\'s folder, run pip install ".[{extra}]"'
            )


@contextmanager
def about(*paths: Path | None) -> Iterator[None]:
    """Names the files in errors from code that sees only arrays."""
    try:
        yield
    except InputError as error:
        names = ", ".join(str(path) for path in paths if path)
        raise InputError(f"{names}: {error}" if names else str(error)) from None
