"""A name for what cffi gives, which has no type information."""

from typing import Any, TypeAlias

CData: TypeAlias = Any  # a pointer, a structure or a library
