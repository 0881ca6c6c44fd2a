"""Opens a gripper as the arm reaches forward: python grip_from_reach.py CAL.json [DEVICE]."""

import sys

import numpy as np

import kinest

REACH_M = (0.13, 0.21)  # along the rig's y: the gripper is closed at one end, and open at the other


def drive(opening: float) -> None:
    """Send it to your servo here."""
    sys.stdout.write(f"\r{opening:4.0%} open")


calibration = kinest.read_calibration(sys.argv[1])
with kinest.connect(sys.argv[2] if len(sys.argv) > 2 else "emu://", calibration) as board:
    if not board.holds(calibration):
        board.upload(calibration)
    for pose in board.poses(seconds=4, implant=1):
        if pose.valid:  # otherwise the gripper stays as it is
            drive(float(np.interp(pose.position_m[1], REACH_M, (0, 1))))
