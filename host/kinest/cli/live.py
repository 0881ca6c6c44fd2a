"""view, stream and export."""

from __future__ import annotations

from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import click

from kinest.cli import options
from kinest.cli.common import outcome
from kinest.cli.options import (
    INPUT,
    choice_option,
    file_argument,
    file_option,
    flag,
    number_option,
    output_option,
    text_option,
    value_option,
)
from kinest.errors import InputError, about
from kinest.summaries import Summary

if TYPE_CHECKING:
    from kinest.live.feed import Outlet
    from kinest.live.serving import Source

PORT = click.IntRange(0, 65535)


@dataclass(frozen=True)
class Page:
    port: int
    no_browser: bool

    def announce(self, url: str, note: str) -> None:
        """Tells where the live page is, and opens it for someone at a terminal."""
        import sys
        import threading
        import webbrowser

        click.echo(f"Open {url} to see it. {note}", err=True)
        if not self.no_browser and sys.stdout.isatty():
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()


page_options = options.gathered(
    "page",
    Page,
    value_option("--port", PORT, 8642, "The page's port on this computer; 0 takes a free one."),
    flag("--no-browser", "Only print the page's address."),
)


@dataclass(frozen=True)
class Live:
    files: tuple[Path, ...]
    device: str | None
    igtl: int | None
    igtl_host: str
    lsl: str | None
    speed: float
    seconds: float | None

    def source(self, recording: Path | None, *, loop: bool) -> Source:
        from kinest.live import serving

        setups = [path for path in self.files if path.suffix.lower() in (".json", ".toml")]
        tables = [path for path in self.files if path not in setups]
        if len(setups) > 1 or len(tables) != (0 if self.device else 1):
            raise InputError(
                "give either a pose file or --device, and at most one calibration or rig"
            )
        if not (1e-3 <= self.speed <= 1e6 and (self.seconds is None or self.seconds > 0)):
            raise InputError("--speed should be from 0.001 to a million, and --seconds above zero")
        if recording and (self.device or not setups):
            raise InputError("--recording goes with a pose file, and its calibration or rig")
        setup = setups[0] if setups else None
        if self.device:
            return serving.from_board(self.device, setup)
        return serving.from_file(tables[0], setup, recording, speed=self.speed, loop=loop)

    def serve(self, source: Source, *viewers: Outlet, wait: bool = False) -> Summary:
        from kinest.live import serving
        from kinest.live.igtl import IgtlServer
        from kinest.live.lsl import LslOutlets
        from kinest.summaries.board import served

        outlets = list(viewers)
        with ExitStack() as stack:
            if self.igtl is not None:
                server = stack.enter_context(closing(IgtlServer(self.igtl_host, self.igtl)))
                click.echo(f"OpenIGTLink on {self.igtl_host}:{server.port}", err=True)
                outlets.append(server)
            if self.lsl:
                outlets.append(stack.enter_context(closing(LslOutlets(self.lsl, source.implants))))
            return served(serving.serve(source, outlets, self.seconds, wait=wait))


live_options = options.gathered(
    "live",
    Live,
    click.argument("files", type=INPUT, nargs=-1, metavar="[CAL.json|RIG.toml] [POSES.csv]"),
    options.device_option("Take the poses from a board"),
    click.option(
        "--igtl", type=PORT, metavar="PORT", help="Serve OpenIGTLink here; 3D Slicer uses 18944."
    ),
    text_option("--igtl-host", "ADDRESS", "The address that --igtl listens on.", "127.0.0.1"),
    text_option("--lsl", "NAME", "Send to Lab Streaming Layer, as streams called NAME-IMPLANT."),
    number_option("--speed", 1.0, "How many times faster than real time to replay a file."),
    number_option("--seconds", None, "How long to run; by default until Ctrl-C."),
)


@click.command()
@live_options
@file_option("--recording", "FILE", "The pose file's readings, to show each coil's signal.")
@page_options
@outcome
def view(live: Live, recording: Path | None, page: Page) -> Summary:
    """Show a board's poses live in a browser, or replay a file.

    Give either --device or POSES.csv. With a calibration or a rig, the coils are drawn too.

    \b
    Example:
      kinest view cal.json --device /dev/ttyUSB0
      kinest view cal.json poses.csv --recording reach.csv
    """
    from kinest.live.view import Viewer, scene

    source = live.source(recording, loop=True)
    with closing(Viewer(scene(source.title, source.rig, source.poses), page.port)) as viewer:
        page.announce(viewer.url, "Ctrl-C stops.")
        return live.serve(source, viewer)


@click.command()
@live_options
@flag("--loop", "Replay a file over and over.")
@flag("--wait", "Start a file's replay once a client is there.")
@outcome
def stream(live: Live, loop: bool, wait: bool) -> Summary:
    """Send poses to 3D Slicer or Lab Streaming Layer.

    Give either --device or POSES.csv, and --igtl, --lsl or both.

    \b
    Example:
      kinest stream cal.json --device /dev/ttyUSB0 --igtl 18944 --lsl kinest
    """
    if live.igtl is None and not live.lsl:
        raise InputError("give --igtl PORT, --lsl NAME or both")
    return live.serve(live.source(None, loop=loop), wait=wait and not live.device)


@click.command()
@file_argument("poses_file", "POSES.csv")
@output_option("OUT.sto|.trc|.c3d", "The file to write: .sto has orientations, the others markers.")
@choice_option("--up", ["z", "y"], "The axis that points up; OpenSim's ground has y.")
@number_option("--rate", None, "Frames a second; by default the file's own.")
@outcome
def export(poses_file: Path, output: Path, up: str, rate: float | None) -> Summary:
    """Write poses for OpenSim, or as C3D.

    \b
    Example:
      kinest export poses.csv -o markers.trc --up y
    """
    from kinest.files.motion_capture import export as write
    from kinest.files.posture import read_poses

    poses = read_poses(poses_file)
    with about(poses_file):
        frames, warnings = write(output, poses, up=up, rate_hz=rate)
    facts = {"output": str(output), "frames": frames, "up": up}
    return Summary(facts, [f"Wrote {frames} frames to {output}, with {up} up."], warnings)
