"""Octet's raw .frd: XML with one sensor's steps, each with its times and values in base64."""

import base64
import codecs
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from kinest.arrays import Floats
from kinest.errors import InputError
from kinest.files.concentrations import stated_concentration
from kinest.files.rows import LARGEST_BYTES as LARGEST_TABLE
from kinest.files.text import open_bytes, open_text, reading, stem_of
from kinest.instruments.biosensor.sensorgram import Curve, Injection

LARGEST_BYTES = 256 << 20
ASSOCIATION, DISSOCIATION, BASELINE = "ASSOC", "DISASSOC", "BASELINE"


@dataclass(frozen=True, eq=False)
class _Step:
    kind: str
    time_s: Floats
    values: Floats
    concentration_m: float | None


def is_xml(path: Path) -> bool:
    with reading(path, LARGEST_TABLE), open_bytes(path) as stream:
        head = stream.read(200).replace(b"\0", b"")
    marks = codecs.BOM_UTF8 + codecs.BOM_UTF16_LE
    return head.lstrip(marks).lstrip().startswith((b"<?xml", b"<ExperimentResults"))


def _floats(step: ElementTree.Element, tag: str) -> Floats:
    element = step.find(tag)
    if element is None:
        raise ValueError(f"it has no {tag}")
    values = np.frombuffer(base64.b64decode(element.text or ""), "<f4")
    if len(values) != int(element.get("Points", len(values))):
        raise ValueError(f"{tag} has {len(values)} of its {element.get('Points')} points")
    return values.astype(float)


def _concentration(step: ElementTree.Element, molar_mass: float | None) -> float | None:
    """The molar one, or else that by mass. Octet writes -1 for one that was not entered."""
    for amount, unit in (
        ("MolarConcentration", "MolarConcUnits"),
        ("Concentration", "ConcentrationUnits"),
    ):
        value = float(step.findtext(f".//{amount}") or -1)
        molar = stated_concentration(f"{value} {step.findtext(f'.//{unit}')}", molar_mass)
        if value == 0:
            return 0.0
        if value > 0 and molar:
            return molar
    return None


def _steps(path: Path, molar_mass: float | None) -> list[_Step]:
    with reading(path, LARGEST_BYTES), open_text(path) as stream:
        text = stream.read()
    # Octet declares no entities, and those of another file could swell without bound.
    if "<!DOCTYPE" in text or "<KineticsData" not in text:
        raise InputError(f"{path}: this XML is not an Octet kinetics file; export it as a table")
    try:
        root = ElementTree.fromstring(text.strip("\0 \n"))
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: damaged XML ({error}); copy the file anew") from None
    steps = []
    for number, step in enumerate(root.iterfind(".//KineticsData/Step"), start=1):
        try:
            time_s, values = _floats(step, "AssayXData"), _floats(step, "AssayYData")
            if len(time_s) != len(values):
                raise ValueError("its times and values differ in number")
            kind = step.findtext("StepType", "").strip()
            molar = _concentration(step, molar_mass) if kind == ASSOCIATION else None
        except ValueError as error:
            raise InputError(f"{path}, step {number}: {error}; copy the file anew") from None
        if len(time_s) > 1:
            steps.append(_Step(kind, time_s, values, molar))
    return steps


def _cycles(steps: Sequence[_Step]) -> Iterator[list[_Step]]:
    """From the baseline before an association to the last dissociation on that same surface.

    Any other step, such as a regeneration or a loading, makes the surface a new one.
    """
    cycle: list[_Step] = []
    for step in [*steps, None]:
        injected = any(earlier.kind == ASSOCIATION for earlier in cycle)
        if step is not None and step.kind in (ASSOCIATION, DISSOCIATION, BASELINE):
            cycle = [*cycle, step] if injected or step.kind == ASSOCIATION else [step]
            continue
        while injected and cycle[-1].kind == BASELINE:
            cycle.pop()
        if injected:
            yield cycle
        cycle = []


def _curve(name: str, cycle: Sequence[_Step]) -> Curve:
    injections = []
    for step, following in zip(cycle, [*cycle[1:], None], strict=True):
        if step.kind == ASSOCIATION:
            end_s = following.time_s[0] if following else step.time_s[-1]
            injections.append(Injection(float(step.time_s[0]), float(end_s), step.concentration_m))
    time_s = np.concatenate([step.time_s for step in cycle])
    values = np.concatenate([step.values for step in cycle])
    rising = np.append(True, time_s[1:] > np.maximum.accumulate(time_s)[:-1])
    molar = injections[0].concentration_m if len(injections) == 1 else None
    return Curve(name, time_s[rising], values[rising], molar, injections=tuple(injections))


def read_frd(path: Path, molar_mass: float | None = None) -> list[Curve]:
    """A curve for each cycle, on the file's clock and with its injections. Raises InputError."""
    cycles = list(_cycles(_steps(path, molar_mass)))
    if not cycles:
        raise InputError(f"{path}: none of its steps is an association")
    if len(cycles) == 1:
        return [_curve(stem_of(path), cycles[0])]
    return [_curve(f"{stem_of(path)} cycle {i}", cycle) for i, cycle in enumerate(cycles, start=1)]
