"""A model's C as a library that PlatformIO, Arduino and CMake take as it is."""

import json

from kinest.filters.build import c_files, compiled
from kinest_models.compiler.evaluate import evaluate
from kinest_models.compiler.filter_header import comment_text
from kinest_models.compiler.graph import ordered
from kinest_models.compiler.stability import usual_point
from kinest_models.language import Model, Quantity

VERSION = "1.0.0"
_IDENTITY = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0)

_CMAKE = """\
cmake_minimum_required(VERSION 3.13)
project({name} C)

# Use it with add_subdirectory(...) and target_link_libraries(your_program {name}).
add_library({name} STATIC src/{name}.c)
target_include_directories({name} PUBLIC src)
target_compile_features({name} PUBLIC c_std_99)

# The floating-point twin is built only if something links it.
add_library({name}_float STATIC EXCLUDE_FROM_ALL src/{name}_float.c)
target_include_directories({name}_float PUBLIC src)
target_compile_features({name}_float PUBLIC c_std_99)
if(NOT MSVC)
    target_link_libraries({name}_float PUBLIC m)
endif()

if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
    add_executable({name}_example examples/desktop/main.c)
    target_link_libraries({name}_example {name})
endif()
"""

_SKETCH = """\
/* Steps the {name} filter, and prints its first state. */
#include <{name}.h>

static {name}_filter estimator;

void setup() {{
    Serial.begin(115200);
{start}
}}

void loop() {{
{step}
    Serial.print(states[{first}], 4);
    Serial.println(health == 0 ? " ok" : " flagged; see kin_health.h");
    delay({period_ms});
}}
"""

_PROGRAM = """\
/* Steps the {name} filter, and prints its first state. */
#include <stdio.h>

#include "{name}.h"

static {name}_filter estimator;

static void start(void) {{
{start}
}}

static void step(void) {{
{step}
    printf("%.4f %s\\n", (double)states[{first}], health == 0 ? "ok" : "flagged; see kin_health.h");
}}

int main(void) {{
    start();
    for (int i = 0; i < 10; i++) {{
        step();
    }}
    return 0;
}}
"""


def _example_values(model: Model) -> dict[str, float]:
    """Inputs at rest, and the readings that the model predicts where it starts."""
    given = usual_point(model)
    for quantity in model.inputs:
        low, high = quantity.range or (0, 0)
        at_rest = 0 if low <= 0 <= high else (low + high) / 2
        given[quantity.name] = getattr(quantity, "default", at_rest)
    for rotation in model.rotations:
        given |= {entry.name: one for entry, one in zip(rotation.matrix, _IDENTITY, strict=True)}
    plan = compiled(model).plan
    values = evaluate(plan.graph, ordered(r.prediction for r in plan.signal_readings), given)
    return given | {r.signal.name: float(values[r.prediction]) for r in plan.signal_readings}


def _example_parts(model: Model) -> dict[str, str]:
    name, upper, values = model.name, model.name.upper(), _example_values(model)

    def assignment(kind: str, quantity: Quantity) -> str:
        unit = f" /* {comment_text(quantity.unit)} */" if quantity.unit else ""
        index = f"{upper}_{kind}_{quantity.name}".upper()
        return f"{kind}s[{index}] = {values[quantity.name]:#.6g}F;{unit}"

    start = [f"{name}_init_f32(&estimator, NULL);"]
    if model.settings:
        start = [
            f"float settings[{upper}_SETTINGS];",
            f"{name}_defaults_f32(settings);",
            f"{name}_init_f32(&estimator, settings);",
        ]
    inputs = "inputs" if model.inputs else "NULL"
    step = [
        *([f"float inputs[{upper}_INPUTS];"] if model.inputs else []),
        f"float signals[{upper}_SIGNALS];",
        f"float states[{upper}_STATES];",
        "/* Put your own values here. NAN is a missing reading. */",
        *(assignment("input", quantity) for quantity in model.inputs),
        *(assignment("signal", signal) for signal in model.signals),
        f"const uint32_t health = {name}_step_f32(&estimator, {inputs}, signals);",
        f"{name}_states_f32(&estimator, states);",
    ]
    return {
        "name": name,
        "start": "\n".join(f"    {line}" for line in start),
        "step": "\n".join(f"    {line}" for line in step),
        "first": f"{upper}_STATE_{model.states[0].name.upper()}",
        "period_ms": str(round(1000 * model.step.default) if model.step else 100),
    }


def library_files(model: Model) -> dict[str, str]:
    """Each file's text, by its path in the library."""
    name, parts = model.name, _example_parts(model)
    description = comment_text(model.description) or f"The {name} filter."
    manifest = {
        "name": name,
        "version": VERSION,
        "description": description,
        "frameworks": "*",
        "platforms": "*",
        "headers": [f"{name}.h", f"{name}_float.h"],
    }
    properties = {
        "name": name,
        "version": VERSION,
        "author": "kinest",
        "maintainer": "kinest",
        "sentence": description,
        "paragraph": "A fixed-point Kalman filter, generated by kinest.",
        "category": "Data Processing",
        "url": "",
        "architectures": "*",
        "includes": f"{name}.h",
    }
    return {f"src/{file}": text for file, text in c_files(model).items()} | {
        "library.json": json.dumps(manifest, indent=2) + "\n",
        "library.properties": "".join(f"{key}={value}\n" for key, value in properties.items()),
        "CMakeLists.txt": _CMAKE.format(name=name),
        "examples/basic/basic.ino": _SKETCH.format(**parts),
        "examples/desktop/main.c": _PROGRAM.format(**parts),
    }
