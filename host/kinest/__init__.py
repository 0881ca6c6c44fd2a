"""State estimation for small instruments. The names in `__all__` are the stable API."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kinest.api import *  # noqa: F403
else:
    # Loaded on first use, so that the command line starts without NumPy.
    def __getattr__(name: str) -> object:
        # `from kinest import devices` asks here first, perhaps while the API is being loaded.
        is_module = name.isidentifier() and find_spec(f"kinest.{name}") is not None
        if not is_module and (name == "__all__" or name in __dir__()):
            return getattr(import_module("kinest.api"), name)
        raise AttributeError(f"module 'kinest' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(import_module("kinest.api").__all__)
