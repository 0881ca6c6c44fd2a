"""Builds the firmware images with the compiler from PyPI, and keeps them in a cache."""

import hashlib
import io
import os
import platform
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from kinest.boards.board import REFERENCE, Board
from kinest.boards.wiring import wiring_header
from kinest.errors import InputError, require
from kinest.filters.build import c_files, kernel_files, run_compiler
from kinest_models import chains, messages, regenerate
from kinest_models.builtin import builtin
from kinest_models.language import Model

FLASH_START = 0x08000000
CHIPS = {"armrest": "f405", "implant": "f103", "filter": "f405", "instruments": "f405"}
CORES = {"f405": "cortex_m4", "f103": "cortex_m3"}
# The armrest's RAM is nearly full of a calibration and four trackers, and its messages are short.
ARMREST_BUFFERS = {"SERIAL_IN_BYTES": 256, "SERIAL_OUT_BYTES": 1024, "SERIAL_LONGEST_BODY": 128}
ARMREST_STACK_BYTES = 5120
FLAGS = (
    *("-std=c99", "-O2", "-g0", "-ffreestanding", "-nostdlib", "-fno-sanitize=all"),
    *("-fno-strict-aliasing", "-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"),
    *("-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Werror"),
)


def package_texts(package: str, folder: str = "") -> dict[str, str]:
    items = files(package).joinpath(folder).iterdir()
    return {i.name: i.read_text("utf-8") for i in items if i.name.endswith((".c", ".h", ".ld"))}


@cache
def _tracker_files() -> dict[str, str]:
    return kernel_files() | package_texts("kinest_cext.tracker") | regenerate.tracking_files()


@cache
def chain_sources() -> dict[str, str]:
    """The chains, and all that they include or call."""
    texts = package_texts("kinest_cext.chains") | regenerate.chain_files()
    for name in filter(None, {chain.model for chain in chains.CHAINS.values()}):
        texts |= {n: t for n, t in c_files(builtin(name)).items() if not n.endswith("_float.c")}
    return texts


def chains_hash() -> int:
    return _hash(chain_sources())


def _hash(texts: dict[str, str]) -> int:
    return zlib.crc32("".join(texts[name] for name in sorted(texts)).encode())


def model_hash(model: Model | None = None) -> int:
    """Of the C whose bits the board must share with the host: a filter's, or the tracker's."""
    return _hash(_tracker_files() if model is None else c_files(model))


def model_header(model: Model) -> str:
    """A model's fixed-point filter, for code that spells it with MODEL and COUNT."""
    own = c_files(model)
    # In one file, so that no model's name can hide one of the firmware's.
    body = own[f"{model.name}.c"].replace(f'#include "{model.name}.h"', own[f"{model.name}.h"])
    names = f"#define MODEL(n) {model.name}_##n\n#define COUNT(n) {model.name.upper()}_##n\n"
    return body + names


def cache_folder() -> Path:
    return Path(os.environ.get("KINEST_CACHE") or user_cache_path("kinest"))


def board_files(chip: str, board: Board) -> dict[str, str]:
    """The chip's header and linker script, the board's wiring, and the headers of the link."""
    given = package_texts("kinest_firmware", "boards")
    texts = {name: text for name, text in given.items() if name.startswith(chip)}
    texts["board.ld"] = texts.pop(f"{chip}.ld") + given["sections.ld"]
    texts |= {"wiring.h": wiring_header(board), "link_messages.h": messages.c_header()}
    return texts | kernel_files() | package_texts("kinest_cext.link")


def sources(image: str, model: Model | None = None, board: Board = REFERENCE) -> dict[str, str]:
    """Everything that an image is built from, as one flat folder."""
    if image not in CHIPS:
        raise InputError(f"{image!r} is no image; they are {', '.join(CHIPS)}")
    if model is not None and image != "filter":
        raise InputError("only the filter image takes a model")
    texts = board_files(CHIPS[image], board)
    texts |= package_texts("kinest_firmware", "drivers") | package_texts("kinest_firmware", image)
    build = f'#define BOARD_HEADER "{CHIPS[image]}.h"\n'
    if image == "armrest":
        texts |= _tracker_files()
        build += f"#define MODEL_HASH {model_hash():#x}U\n"
        build += "".join(f"#define {name} {size}\n" for name, size in ARMREST_BUFFERS.items())
        texts["board.ld"] = f"STACK_BYTES = {ARMREST_STACK_BYTES};\n" + texts["board.ld"]
    elif image == "filter":
        model = model or builtin("pot")
        texts["model.h"] = model_header(model)
        build += f"#define MODEL_HASH {model_hash(model):#x}U\n"
    elif image == "instruments":
        texts |= chain_sources()
        build += f"#define MODEL_HASH {chains_hash():#x}U\n"
    return texts | {"build.h": build}


@contextmanager
def cached_build(
    texts: dict[str, str], commands: Sequence[list[str]], product: str, tools: str = ""
) -> Iterator[Path]:
    """The file that the commands make in a folder of the texts. `tools` names their versions."""
    recipe = (sorted(texts.items()), commands, tools, platform.machine())
    name = hashlib.sha256(repr(recipe).encode()).hexdigest() + Path(product).suffix
    kept = cache_folder() / name
    if kept.is_file():
        yield kept
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch)
        for file, text in texts.items():
            (folder / file).write_text(text, encoding="utf-8")
        for command in commands:
            run_compiler(command, folder)
        with suppress(OSError):  # without a cache it is only slower
            kept.parent.mkdir(parents=True, exist_ok=True)
            Path(shutil.copy(folder / product, kept.with_suffix(f".{os.getpid()}"))).replace(kept)
        yield folder / product


def compile_image(texts: dict[str, str], chip: str) -> bytes:
    """What goes into flash at 0x08000000, from a flat folder of sources."""
    require("firmware", "ziglang", "elftools")
    from elftools.elf.elffile import ELFFile

    command = [sys.executable, "-m", "ziglang", "cc", "-target", "thumb-freestanding-eabi"]
    command += [f"-mcpu={CORES[chip]}", *FLAGS, "-I.", "-include", "build.h", "-T", "board.ld"]
    command += [*sorted(name for name in texts if name.endswith(".c")), "-o", "out.elf"]
    with cached_build(texts, [command], "out.elf", version("ziglang")) as path:
        elf: Any = ELFFile(io.BytesIO(path.read_bytes()))
    return bytes(elf.get_section_by_name(".text").data())


def build_firmware(image: str, model: Model | None = None, board: Board = REFERENCE) -> bytes:
    """What goes into flash at 0x08000000. The filter image holds `model`, by default `pot`."""
    return compile_image(sources(image, model, board), CHIPS[image])
