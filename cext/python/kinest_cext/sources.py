"""What building a filter takes, for the built-in models and for users' own alike.

The build script loads this file before the package exists, so it imports nothing from it.
"""

import sys

# Fused multiply-add would make floating-point results depend on the processor.
COMPILE_FLAGS = (
    []
    if sys.platform == "win32"
    else ["-O3", "-ffp-contract=off", "-fno-math-errno", "-fvisibility=hidden"]
)
SUFFIXES = {"fixed": "", "float": "_float"}


def binding_name(model: str, arith: str) -> str:
    return f"kin_filter_{model}_{arith}"


def binding_source(model: str, arith: str) -> str:
    """The C file that wraps a generated filter for Python."""
    prefix = model + SUFFIXES[arith]
    watch = '#include "bind_watch.h"\n' if arith == "float" else ""
    return (
        f'#include "bind_quick.h"\n{watch}'
        f'#include "{prefix}.c"\n'
        f"#define MODEL(name) {prefix}_##name\n"
        f"#define COUNT(name) {model.upper()}_##name\n"
        f"#define BINDING {binding_name(model, arith)}\n"
        '#include "bind_filter.h"\n'
    )
