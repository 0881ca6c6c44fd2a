"""Rig, calibration and limb files: TOML and JSON, checked against their schemas."""

import difflib
import json
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, get_args

from pydantic import BaseModel, ValidationError

from kinest.errors import InputError
from kinest.files.conventions import note
from kinest.files.output import replacing
from kinest.files.text import code_page_is_guessed, open_text, reading
from kinest.posture.calibration import Calibration
from kinest.posture.limb import Limb
from kinest.posture.rig import Rig

LARGEST_BYTES = 64 << 20

Document = TypeVar("Document", bound=BaseModel)


def _keys(kind: type[BaseModel]) -> set[str]:
    schema = kind.model_json_schema()
    models = [schema, *schema.get("$defs", {}).values()]
    return {key for model in models for key in model.get("properties", ())}


def _place(location: tuple[int | str, ...], content: object) -> str:
    """A path such as `coil 3 (c3), radius_m`, counting from one as people do."""
    words: list[str] = []
    for step in location:
        if isinstance(step, int):
            content = content[step] if isinstance(content, list) and step < len(content) else None
            name = content.get("name") if isinstance(content, dict) else None
            words[-1] += f" {step + 1} ({name})" if name else f" {step + 1}"
        elif step not in ("round", "polyline"):
            content = content.get(step) if isinstance(content, dict) else None
            words.append(step)
    return ", ".join(words)


def _explain(error: ValidationError, kind: type[BaseModel], content: object) -> str:
    # A misspelt key also shows as a missing one; the misspelling is the cause.
    fault = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
    place = _place(fault["loc"], content)
    key = next((step for step in reversed(fault["loc"]) if isinstance(step, str)), "")
    if fault["type"] == "extra_forbidden":
        near = difflib.get_close_matches(key.lower(), _keys(kind) - {key}, 1)
        return f"{place}: unknown key; " + (f"did you mean {near[0]}?" if near else "remove it")
    if fault["type"] == "missing":
        return f"{place}: missing; add it"
    message = fault["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if isinstance(fault["input"], str | int | float):
        message += f", not {fault['input']!r}"
    if key.endswith("_m") and fault["type"].endswith("than_equal"):
        message += "; lengths are in metres"
    return f"{place}: {message}" if place else message


def _newest_format(kind: type[BaseModel]) -> int:
    return int(max(get_args(kind.model_fields["format"].annotation)))


def load(path: Path, kind: type[Document], parse: Callable[[str], object], what: str) -> Document:
    with reading(path, LARGEST_BYTES), open_text(path) as stream:
        text = stream.read()
        if code_page_is_guessed(path):
            note(f"{path} is read as Windows-1252; if its names are garbled, give --encoding")
    try:
        content = parse(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not {what}: {error}") from None
    version = content.get("format") if isinstance(content, dict) else None
    if version is None:
        raise InputError(f"{path}: not {what}: it has no `format` number")
    if isinstance(version, int) and version > _newest_format(kind):
        raise InputError(f"{path}: format {version} is newer than this kinest; upgrade kinest")
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        raise InputError(f"{path}: {_explain(error, kind, content)}") from None


def read_rig(path: str | Path) -> Rig:
    """Read a rig: its coils, receiver and workspace, as drawn.

    Parameters
    ----------
    path
        A rig file in TOML, with lengths in metres.

    Returns
    -------
    Rig
        What `calibrate` starts from, and what names the columns of a recording.

    Raises
    ------
    InputError
        The file cannot be read or is of a newer format, or a key is unknown, missing or out of
        range. The message names the key.

    Examples
    --------
    >>> import kinest
    >>> rig = kinest.read_rig("kinest-demo/rig.toml")
    >>> len(rig.coil), rig.coil[0].name
    (8, 'c1')
    """
    return load(Path(path), Rig, tomllib.loads, "a rig file in TOML")


def read_calibration(path: str | Path) -> Calibration:
    """Read a calibration, of this release or of any earlier one.

    Parameters
    ----------
    path
        A JSON file from `kinest calibrate` or `write_calibration`.

    Returns
    -------
    Calibration
        It holds the rig and all that was fitted, so `solve` and `track` need nothing else.

    Raises
    ------
    InputError
        The file cannot be read, is no calibration, or is of a newer format.

    Examples
    --------
    >>> import kinest
    >>> calibration = kinest.read_calibration("kinest-demo/cal.json")
    >>> len(calibration.rig.coil), calibration.has_gravity
    (8, True)
    """
    return load(Path(path), Calibration, json.loads, "a calibration from `kinest calibrate`")


def read_rig_or_calibration(path: Path) -> Rig | Calibration:
    return read_calibration(path) if path.suffix.lower() == ".json" else read_rig(path)


def read_limb(path: str | Path) -> Limb:
    """Read a limb: how each implant sits on its bone.

    Parameters
    ----------
    path
        A JSON file from `kinest limb fit` or `write_limb`.

    Returns
    -------
    Limb
        For `fuse`.

    Raises
    ------
    InputError
        The file cannot be read, is no limb, or is of a newer format.

    Examples
    --------
    >>> import kinest
    >>> poses = kinest.read_poses("kinest-demo/poses.csv")
    >>> bones = kinest.read_poses("kinest-demo/reach_truth.csv")
    >>> limb = kinest.fit_limb(poses, bones, deform=False)
    >>> kinest.write_limb("limb.json", limb)
    >>> len(kinest.read_limb("limb.json").segments)
    1
    """
    return load(Path(path), Limb, json.loads, "a limb from `kinest limb fit`")


def store(path: str | Path, document: BaseModel) -> None:
    with replacing(Path(path)) as stream:
        stream.write(document.model_dump_json(indent=1) + "\n")


def write_calibration(path: str | Path, calibration: Calibration) -> None:
    """Write a calibration as JSON.

    Parameters
    ----------
    path
        The file. An earlier one is replaced only once the new one is complete.
    calibration
        The `calibration` of what `calibrate` or `recalibrate` returns.

    Raises
    ------
    InputError
        The file cannot be written. An earlier one is then unchanged.

    Examples
    --------
    >>> import kinest
    >>> calibration = kinest.read_calibration("kinest-demo/cal.json")
    >>> kinest.write_calibration("copy.json", calibration)
    >>> kinest.read_calibration("copy.json") == calibration
    True
    """
    store(path, calibration)


def write_limb(path: str | Path, limb: Limb) -> None:
    """Write a limb as JSON.

    Parameters
    ----------
    path
        The file. An earlier one is replaced only once the new one is complete.
    limb
        From `fit_limb`.

    Raises
    ------
    InputError
        The file cannot be written. An earlier one is then unchanged.

    Examples
    --------
    >>> import kinest
    >>> poses = kinest.read_poses("kinest-demo/poses.csv")
    >>> bones = kinest.read_poses("kinest-demo/reach_truth.csv")
    >>> limb = kinest.fit_limb(poses, bones, deform=False)
    >>> kinest.write_limb("limb.json", limb)
    >>> kinest.read_limb("limb.json") == limb
    True
    """
    store(path, limb)


def write_rig(path: str | Path, rig: Rig) -> None:
    """Write a rig as TOML. Keys that have their default value are left out.

    Parameters
    ----------
    path
        The file. An earlier one is replaced only once the new one is complete.
    rig
        Such as the `rig` of a calibration, or of what `design` returns.

    Raises
    ------
    InputError
        The file cannot be written. An earlier one is then unchanged.

    Examples
    --------
    >>> import kinest
    >>> calibration = kinest.read_calibration("kinest-demo/cal.json")
    >>> kinest.write_rig("rig.toml", calibration.rig)
    >>> kinest.read_rig("rig.toml") == calibration.rig
    True
    """
    content = rig.model_dump(mode="json", exclude_defaults=True)
    with replacing(Path(path)) as stream:
        stream.write(f"format = {rig.format}\n")
        receiver_coils = content["receiver"].pop("coil", [])
        sections = [(f"[{name}]", content[name]) for name in ("workspace", "receiver")]
        sections += [("[[receiver.coil]]", coil) for coil in receiver_coils]
        for title, section in [*sections, *(("[[coil]]", coil) for coil in content["coil"])]:
            stream.write(f"\n{title}\n")
            for key, value in section.items():  # JSON's numbers, strings and lists are TOML too
                stream.write(f"{key} = {json.dumps(value, ensure_ascii=False)}\n")
