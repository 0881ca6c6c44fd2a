"""A model's C files, and its filter compiled for this machine."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Mapping
from functools import cache, lru_cache
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from weakref import WeakSet

from cffi import FFI

from kinest.errors import InputError
from kinest.filters.c_types import CData
from kinest_cext import ffi, lib, sources
from kinest_models.builtin import NAMES, builtin
from kinest_models.compiler.filters import Compiled, compile_model
from kinest_models.compiler.steady import steady_model
from kinest_models.errors import ModelError, ModelWarning
from kinest_models.language import Model

_loaded: list[CData] = []  # a library is unloaded when its handle goes
_warned: WeakSet[Model] = WeakSet()


def kernel_files() -> dict[str, str]:
    return dict(_kernel_files())


@cache
def _kernel_files() -> dict[str, str]:
    headers = (item for item in files("kinest_cext.kernels").iterdir() if item.name.endswith(".h"))
    return {item.name: item.read_text(encoding="utf-8") for item in headers}


def _declared(model: Model) -> tuple[object, ...]:
    """Changes whenever the model does, since a declaration only ever adds to it."""
    parts = vars(model).values()
    return tuple(len(part) if isinstance(part, list | dict | set) else part for part in parts)


@lru_cache(maxsize=16)
def _compiled(model: Model, declared: tuple[object, ...]) -> Compiled:
    try:
        return compile_model(model)
    except ModelError as error:
        raise InputError(f"model {model.name}: {error}") from None


def compiled(model: Model) -> Compiled:
    """The compiler's whole result. Raises InputError for a model that it refuses."""
    return _compiled(model, _declared(model))


def model_of(model: Model | str) -> Model:
    """The model itself, or the built-in one of this name."""
    if not isinstance(model, str):
        return model
    if model not in NAMES:
        raise InputError(f"{model!r} is not a built-in model; they are {', '.join(NAMES)}")
    return builtin(model)


def steady_state(model: Model | str, settings: Mapping[str, float] | None = None) -> Model:
    """Make the steady-state Kalman filter of a linear model, which has constant gains.

    It keeps no covariance, so it is much cheaper. Once settled it gives the full filter's
    estimates, but an error in its start fades only at the settled rate.

    Parameters
    ----------
    model
        A linear model with constant noise, or the name of a built-in one.
    settings
        The settings, and `dt`, that the gains are made for. The rest keep their defaults.

    Returns
    -------
    Model
        Named `<name>_steady`, for `Filter` or `generate`.

    Raises
    ------
    InputError
        The model is not linear, or its gains never settle.

    Examples
    --------
    With q = r, a level's gain is the golden ratio less one:

    >>> import kinest
    >>> model = kinest.steady_state("level", {"q": 1, "r": 1})
    >>> model.name, round(model.steady.gains[0][0], 3)
    ('level_steady', 0.618)
    """
    model = model_of(model)
    try:
        return steady_model(compiled(model).plan, settings or {})
    except ModelError as error:
        raise InputError(f"model {model.name}: {error}") from None


def is_builtin(model: Model) -> bool:
    return model.name in NAMES and model is builtin(model.name)


def model_warnings(model: Model) -> list[str]:
    """What the compiler doubts about a model. Once asked for, they are no Python warnings too."""
    _warned.add(model)
    return [] if is_builtin(model) else compiled(model).plan.warnings


def c_files(model: Model) -> dict[str, str]:
    """The model's filters, and the kernels that they include."""
    texts = compiled(model).files | kernel_files()
    if model not in _warned:
        for text in model_warnings(model):
            warnings.warn(f"model {model.name}: {text}", ModelWarning, stacklevel=4)
    return texts


def host_compiler() -> list[str]:
    if os.environ.get("CC"):
        return shlex.split(os.environ["CC"])
    for name in ("cc", "gcc", "clang"):
        if shutil.which(name):
            return [name]
    if find_spec("ziglang"):
        return [sys.executable, "-m", "ziglang", "cc"]
    raise InputError(
        "running your own model needs a C compiler; install one, or `pip install ziglang`"
    )


def run_compiler(command: list[str], folder: Path) -> None:
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    except OSError as error:
        raise InputError(f"cannot run {command[0]}: {error.strerror}") from None
    if done.returncode:
        lines = (done.stderr + done.stdout).splitlines()
        cause = next((line for line in lines if "error" in line.lower()), " ".join(lines[-1:]))
        raise InputError(f"{Path(command[0]).name} failed: {cause}")


@lru_cache(maxsize=64)
def _compile(name: str, arith: str, texts: tuple[tuple[str, str], ...]) -> CData:
    symbol = sources.binding_name(name, arith)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch)
        for file, text in (*texts, ("kin_binding.c", sources.binding_source(name, arith))):
            (folder / file).write_text(text, encoding="utf-8")
        flags = [
            *sources.COMPILE_FLAGS,
            "-O2",
            "-DKIN_QUICK_BUILD",
            "-DKIN_PRIVATE",
            "-shared",
            "-fPIC",
            "-I.",
            f"-I{files('kinest_cext')}",
        ]
        run_compiler([*host_compiler(), *flags, "kin_binding.c", "-o", "filter.so", "-lm"], folder)
        loader: CData = FFI()
        loader.cdef(f"extern char {symbol};")
        _loaded.append(loader.dlopen(str(folder / "filter.so")))
    return ffi.cast("kin_filter_binding *", loader.addressof(_loaded[-1], symbol))


def binding(model: Model, arith: str) -> CData:
    """The model's kin_filter_binding. Built-in models were compiled with kinest itself."""
    if is_builtin(model):
        return getattr(lib, sources.binding_name(model.name, arith))
    return _compile(model.name, arith, tuple(c_files(model).items()))
