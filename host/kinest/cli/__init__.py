"""The `kinest` command. A command reads its options, calls a function and prints the summary.

Commands import their numerics when they run, so that help is quick.
"""

import click

from kinest.cli import (
    bead,
    biosensor,
    board,
    calibrate,
    demo,
    design,
    filters,
    gripper,
    limb,
    live,
    network,
    posture,
    pot,
)
from kinest.cli.common import Group

# The commands by task, in the order of the help.
TASKS: dict[str, list[click.Command]] = {
    "Start here": [demo.demo],
    "Calibrate a rig": [calibrate.calibrate, calibrate.recalibrate],
    "Find poses": [posture.solve, posture.track, posture.score, limb.limb],
    "Show and share poses": [live.view, live.stream, live.export],
    "Try a rig before building it": [design.simulate, design.montecarlo, design.design],
    "Work with boards": [board.build, board.flash, board.board],
    "Filter with your own model": [
        filters.filter_command,
        filters.tune,
        filters.generate,
        filters.rls,
    ],
    "Other instruments": [
        bead.bead,
        biosensor.biosensor,
        pot.pot,
        gripper.gripper,
        network.network,
    ],
}


@click.group(
    cls=Group,
    headings=TASKS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="`kinest COMMAND --help` shows a command's options, and an example.",
)
@click.version_option(package_name="kinest")
def main() -> None:
    """State estimation for small instruments. Start with `kinest demo`.

    kinest is research software, not a medical device.
    """
