"""Model files, and the C that is generated from them."""

from pathlib import Path

from kinest.errors import InputError
from kinest.files.library import library_files
from kinest.files.model_script import Script
from kinest.files.output import make_folder, replacing, write_bytes
from kinest.filters.build import c_files, compiled, kernel_files
from kinest_models.builtin import NAMES, builtin
from kinest_models.language import Model

TARGETS = ("c", "library", "micropython")
PROGRAMS = ("armrest", "tracker")  # for MicroPython alone


def is_ready_made(name: str, target: str) -> bool:
    """Whether `generate` takes this name for code of kinest's own, and not for a model."""
    return name == "rls" or (target == "micropython" and name in PROGRAMS)


def load_model(source: str | Path) -> Model:
    """Load a built-in model, or the one in a Python file.

    Parameters
    ----------
    source
        A built-in name, such as "level", or a `.py` file that makes exactly one Model. The file is
        run as code, so load only one that you trust.

    Returns
    -------
    Model
        For `Filter`, `tune` and `generate`.

    Raises
    ------
    InputError
        There is no such model or file, the file fails, or it makes no Model or several. The message
        names the line that failed.

    Examples
    --------
    >>> import kinest
    >>> [state.name for state in kinest.load_model("level").states]
    ['level']
    >>> kinest.load_model("examples/pendulum.py").name
    'pendulum'
    """
    if source in NAMES:
        return builtin(str(source))
    path = Path(source)
    if path.suffix != ".py" or not path.is_file():
        raise InputError(
            f"{source}: neither a Python file nor a built-in model ({', '.join(NAMES)})"
        )
    script = Script(path)
    # One model may go by several names.
    models = {id(value): value for value in script.names.values() if isinstance(value, Model)}
    if len(models) != 1:
        raise InputError(f"{path}: it should make one Model, and it makes {len(models)}")
    (model,) = models.values()
    for names, message in script.doubts:
        if names & {quantity.name for quantity in compiled(model).plan.unused}:
            raise InputError(message)
    return model


def write_files(folder: Path, texts: dict[str, str]) -> list[Path]:
    for name, text in texts.items():
        make_folder((folder / name).parent)
        with replacing(folder / name) as stream:
            stream.write(text)
    return sorted(folder / name for name in texts)


def _micropython(
    model: Model | str | Path, folder: Path, arch: str, tree: Path | None, board: str | Path | None
) -> list[Path]:
    # It brings in the tracker and SciPy, which a filter that only loads its model can do without.
    from kinest.boards.native_modules import build_module, program_updates
    from kinest.files.board import read_board

    if model in PROGRAMS:
        built = program_updates(folder) if model == "armrest" else {}
        built |= build_module("tracker", arch, tree, read_board(board))
    elif isinstance(model, Model) or model == "rls":
        built = build_module(model if isinstance(model, Model) else "rls", arch, tree)
    else:
        built = build_module(load_model(model), arch, tree)
    make_folder(folder)
    for name, content in built.items():
        write_bytes(folder / name, content)
    return sorted(folder / name for name in built)


def generate(
    model: Model | str | Path,
    folder: str | Path,
    target: str = "c",
    *,
    arch: str = "x64",
    micropython: Path | None = None,
    board: str | Path | None = None,
) -> list[Path]:
    """Write a model's filter as C99, in fixed and floating point, with the kernels that it needs.

    Parameters
    ----------
    model
        A Model, or what `load_model` takes; or "rls" for the kernels alone. For MicroPython it may
        also be "tracker", or "armrest" for the whole program.
    folder
        It is made if need be. Files of the same names are replaced, apart from the armrest's
        scripts if they were edited.
    target
        "c" for one flat folder; "library" for PlatformIO, Arduino and CMake, with examples; or
        "micropython" for a native module and its type stub.
    arch
        The processor of a MicroPython module: "x64", "armv6m", "armv7m", or the pyboard's
        "armv7emsp". Those for ARM need arm-none-eabi-gcc.
    micropython
        A MicroPython source tree. By default one is fetched through pip, once.
    board
        A board file, for "tracker" and "armrest".

    Returns
    -------
    list of Path
        The files that were written.

    Raises
    ------
    InputError
        The model cannot be loaded or compiled, the arguments do not go together, a tool is missing,
        or a file cannot be written.

    Examples
    --------
    >>> import kinest
    >>> files = kinest.generate("level", "level_filter")
    >>> sorted(path.name for path in files if path.stem == "level")
    ['level.c', 'level.h']
    """
    if target not in TARGETS:
        raise InputError(f"the target should be one of {', '.join(TARGETS)}, not {target!r}")
    if board is not None and not (target == "micropython" and model in PROGRAMS):
        raise InputError("a board file goes with `armrest` or `tracker`, and --target micropython")
    if target == "micropython":
        return _micropython(model, Path(folder), arch, micropython, board)
    if model == "rls" and target == "library":
        raise InputError("rls is headers alone and needs no library; leave out --target")
    if model == "rls":
        return write_files(Path(folder), kernel_files())
    model = model if isinstance(model, Model) else load_model(model)
    return write_files(Path(folder), c_files(model) if target == "c" else library_files(model))
