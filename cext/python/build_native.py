"""Builds the extension. Its declarations are read from the C headers."""

import re
import runpy
from itertools import product
from pathlib import Path

from cffi import FFI

# Relative to the project's root, where setuptools runs.
KERNELS, POSTURE, BINDINGS = Path("cext/kernels"), Path("cext/posture"), Path("cext/python")
PACKAGE, GENERATED = BINDINGS / "kinest_cext", Path("shared_models/generated")
TRACKER, CHAINS = Path("cext/tracker"), Path("cext/chains")
FOLDERS = (TRACKER, CHAINS, KERNELS, POSTURE, BINDINGS, PACKAGE, GENERATED)
HEADERS = [
    KERNELS / "kin_health.h",
    CHAINS / "chain_binding.h",
    PACKAGE / "bindings.h",
    *(POSTURE / name for name in ("field.h", "rig.h", "solve.h")),
    TRACKER / "track_drift_model.h",
    TRACKER / "track_image.h",
    TRACKER / "track_result.h",
]
MODELS = sorted(path.stem for path in Path("shared_models/kinest_models/builtin").glob("[a-z]*.py"))
# Python fills in the tracker's structures with doubles, and converts them for fixed point.
NUMBER = "typedef double kin_num;\n"
RECIPE = runpy.run_path(str(PACKAGE / "sources.py"))


def declarations(header: Path) -> str:
    """A header without the preprocessor lines that cffi cannot read; integer macros stay."""
    text = header.read_text(encoding="utf-8")
    return re.sub(r"^#(?!define \w+ \d+$).*$", "", text, flags=re.MULTILINE)


sources = sorted([*POSTURE.glob("*.c"), *BINDINGS.glob("*.c")])
filters = ""
for model, arith in product(MODELS, RECIPE["SUFFIXES"]):
    name = RECIPE["binding_name"](model, arith)
    sources.append(Path("build", "bindings", f"{name}.c"))
    sources[-1].parent.mkdir(parents=True, exist_ok=True)
    sources[-1].write_text(RECIPE["binding_source"](model, arith), encoding="utf-8")
    filters += f"extern const kin_filter_binding {name};\n"
for chain in sorted(CHAINS.glob("*_chain.c")):
    twin = Path("build", "bindings", chain.name.replace("_chain", "_float_chain"))
    twin.write_text(f'#define CHAIN_FLOAT\n#include "{chain.name}"\n', encoding="utf-8")
    sources += [chain, twin]
    filters += f"extern const kin_chain {chain.stem}, {twin.stem};\n"

builder = FFI()
builder.cdef(NUMBER + "".join(map(declarations, HEADERS)) + filters)
builder.set_source(
    "kinest_cext._native",
    NUMBER + "".join(f'#include "{header.name}"\n' for header in HEADERS) + filters,
    sources=list(map(str, sources)),
    depends=[str(path) for folder in FOLDERS for path in sorted(folder.glob("*.[ch]"))],
    include_dirs=list(map(str, FOLDERS)),
    extra_compile_args=RECIPE["COMPILE_FLAGS"],
)
