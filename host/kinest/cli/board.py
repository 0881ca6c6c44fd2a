"""build, flash, and the commands that talk to an armrest."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import click

from kinest.cli import options
from kinest.cli.calibrate import guided
from kinest.cli.common import Group, outcome, progress_bar
from kinest.cli.options import (
    OUTPUT,
    choice_option,
    file_argument,
    file_option,
    output_option,
    text_option,
    value_option,
)
from kinest.errors import InputError, about
from kinest.summaries import Summary

if TYPE_CHECKING:
    from kinest.tasks.collection import Request


@dataclass(frozen=True)
class Firmware:
    image: str
    model: str | None
    board: Path | None

    def build(self) -> bytes:
        from kinest.boards.images import build_firmware
        from kinest.files.board import read_board
        from kinest.files.models import load_model

        model = load_model(self.model) if self.model else None
        return build_firmware(self.image, model, read_board(self.board))


firmware_options = options.gathered(
    "firmware",
    Firmware,
    click.argument("image", type=click.Choice(["armrest", "implant", "filter", "instruments"])),
    text_option(
        "--model",
        "MODEL",
        "For the filter image: a built-in name or a Python file; pot by default.",
    ),
    options.board_file_option,
)


@click.command()
@firmware_options
@output_option("FILE.bin", "The image to write, to be flashed at 0x08000000.")
@outcome
def build(firmware: Firmware, output: Path) -> Summary:
    """Build a firmware image, for your own programmer.

    `armrest` and `implant` sense posture. `filter` runs one model's filter and RLS, and
    `instruments` the other instruments' estimators, for the commands that take --device.

    \b
    Example:
      kinest build filter --model level -o level.bin
    """
    from kinest.files.output import write_bytes

    built = firmware.build()
    write_bytes(output, built)
    facts = {"output": str(output), "bytes": len(built)}
    return Summary(facts, [f"Wrote {len(built)} bytes to {output}."])


@click.command()
@firmware_options
@click.option("--device", required=True, metavar="PORT", help="A serial port or a pyserial URL.")
@outcome
def flash(firmware: Firmware, device: str) -> Summary:
    """Build a firmware image, and program a board with it.

    The images are those of `kinest build`. It goes through the chip's serial bootloader, and is
    verified. First unplug the board's own USB from the computer, and reset it with BOOT0 high.

    \b
    Example:
      kinest flash armrest --device /dev/ttyUSB0
    """
    from kinest.link import bootloader
    from kinest.link.connection import is_emulated

    if is_emulated(device):
        raise InputError("emu:// needs no flashing; it builds its own images")
    built = firmware.build()
    with progress_bar("flashing") as progress:
        bootloader.flash(device, firmware.image, built, progress)
    line = f"Wrote and verified {len(built)} bytes. Set BOOT0 low and reset the board."
    return Summary({"bytes": len(built)}, [line])


@click.group(cls=Group)
def board() -> None:
    """Check, calibrate and record from an armrest."""


@board.command()
@outcome
def ports() -> Summary:
    """List this computer's serial ports.

    \b
    Example:
      kinest board ports
    """
    from serial.tools.list_ports import comports

    found = {port.device: port.description for port in sorted(comports())}
    found["emu://"] = "the virtual bench"
    return Summary({"ports": found}, [f"{name}  {text}" for name, text in found.items()])


@board.command()
@options.armrest_option
@outcome
def info(device: str) -> Summary:
    """Show a board's image, calibration, faults and drift.

    \b
    Example:
      kinest board info --device emu://
    """
    from kinest.summaries.board import described
    from kinest.tasks.board import board_info

    return described(board_info(device))


@board.command()
@file_argument("source_file", "[RIG.toml|CAL.json]")
@options.armrest_option
@value_option("--seconds", float, None, "How long to listen; by default 3, or 0.4 on emu://.")
@outcome
def check(source_file: Path | None, device: str, seconds: float | None) -> Summary:
    """Test an armrest and its implants, and name each failure's likely cause.

    Run it first on new hardware, with the implants in the workspace. Given the rig, it also finds
    swapped coils. It exits with 1 if anything fails.

    \b
    Example:
      kinest board check rig.toml --device /dev/ttyUSB0
    """
    from kinest.files.documents import read_rig_or_calibration
    from kinest.link.connection import is_emulated
    from kinest.summaries.board import checked
    from kinest.tasks.board import check_board

    source = read_rig_or_calibration(source_file) if source_file else None
    with progress_bar("checking") as progress:
        checkup = check_board(device, source, seconds, progress)
    return checked(checkup, emulated=is_emulated(device))


board.add_command(guided)


def _ask(request: Request) -> None:
    text = f"{request.describe()} Press Enter"
    click.prompt(text, "", show_default=False, prompt_suffix=" ", err=True)


@board.command()
@file_argument("rig_file", "RIG.toml")
@output_option("KNOWN.csv", "The known poses to write, or to add to.")
@options.armrest_option
@file_option("--plan", "POSES.csv", "A pose file with the poses to visit.")
@value_option("--count", click.IntRange(1, 5000), 100, "How many poses to choose, without --plan.")
@choice_option("--implant", ["1", "2", "3", "4"], "The address of the implant in the fixture.")
@outcome
def collect(
    rig_file: Path, output: Path, device: str, plan: Path | None, count: int, implant: str
) -> Summary:
    """Record known poses, with the implant in a fixture.

    It asks for each pose in turn, and takes one reading there. Run it again to resume.

    \b
    Example:
      kinest board collect rig.toml -o known.csv --device /dev/ttyUSB0 --count 200
    """
    from kinest.devices import fixture_plan
    from kinest.files.documents import read_rig
    from kinest.files.posture import read_poses
    from kinest.link.armrest import check_rig
    from kinest.posture.simulate import whole
    from kinest.summaries.board import collected
    from kinest.tasks import collection

    rig = read_rig(rig_file)
    with about(rig_file):
        check_rig(rig)
    poses = read_poses(plan) if plan else fixture_plan(rig, count)
    with about(plan):
        whole(poses)
    return collected(collection.collect(device, rig, poses, output, _ask, implant), output)


@board.command()
@file_argument("calibration_file", "CAL.json")
@options.armrest_option
@outcome
def upload(calibration_file: Path, device: str) -> Summary:
    """Store a calibration in the armrest's flash.

    \b
    Example:
      kinest board upload cal.json --device /dev/ttyUSB0
    """
    from kinest.devices import connect
    from kinest.files.documents import read_calibration
    from kinest.link import armrest

    calibration = read_calibration(calibration_file)
    with connect(device) as link, progress_bar("uploading", calibration_file) as progress:
        armrest.upload(link, calibration, progress)
        crc = f"{armrest.image_crc(link):08x}"
    return Summary({"calibration_crc": crc}, [f"Stored the calibration; its CRC is {crc}."])


@board.command()
@file_argument("source_file", "RIG.toml|CAL.json")
@output_option("RECORDING.csv", "A new file for the readings.")
@options.armrest_option
@click.option(
    "--poses",
    type=OUTPUT,
    metavar="POSES.csv",
    help="A new file for the board's own poses. This needs CAL.json, also on the board.",
)
@value_option(
    "--seconds", click.FloatRange(0, min_open=True), None, "How long; by default until Ctrl-C."
)
@outcome
def record(
    source_file: Path, output: Path, device: str, poses: Path | None, seconds: float | None
) -> Summary:
    """Record the readings, for `solve`, `track` or `calibrate`.

    The files are written as it goes, so an interruption keeps what came before.

    \b
    Example:
      kinest board record cal.json -o reach.csv --device /dev/ttyUSB0 --seconds 10
    """
    from kinest.files.documents import read_rig_or_calibration
    from kinest.summaries.board import recorded
    from kinest.tasks import board as tasks

    found = tasks.record(device, read_rig_or_calibration(source_file), output, seconds, poses)
    return recorded(found, output, source_file)


@board.command()
@file_argument("calibration_file", "CAL.json")
@output_option("FILE.bin")
@outcome
def image(calibration_file: Path, output: Path) -> Summary:
    """Write a calibration in binary, for your own firmware or MicroPython.

    \b
    Example:
      kinest board image cal.json -o calibration.bin
    """
    from kinest.files.documents import read_calibration
    from kinest.files.output import write_bytes
    from kinest.posture.tracking.image import tracker_image

    calibration = read_calibration(calibration_file)
    with about(calibration_file):
        content = tracker_image(calibration)
    write_bytes(output, content)
    return Summary({"bytes": len(content)}, [f"Wrote {len(content)} bytes to {output}."])
