"""The C solver of single frames."""

import numpy as np
from scipy.special import fdtri

from kinest.arrays import Flags, Floats
from kinest.posture.calibration import Calibration
from kinest.posture.layout import SolutionArray
from kinest.posture.model import SensingModel
from kinest_cext import dtype_of, ffi, lib, pointer

# How often noise alone may make a sound frame look unexplained.
FALSE_ALARM = 1e-6


def misfit_limits(calibration: Calibration) -> Floats:
    """The most chi-square that noise explains, by the number of spare readings."""
    # The noise is itself an estimate from so many poses, hence F in place of chi-square.
    known, free = calibration.cross_validation, calibration.free_movement
    poses = (known.poses if known else 0) + (free.frames if free else 0)
    spare = np.maximum(np.arange(lib.KIN_MOST_CHANNELS), 1)
    return np.asarray(spare * fdtri(spare, poses or 1000, 1 - FALSE_ALARM))


def solve_block(model: SensingModel, readings: Floats, cold: bool, seed: int) -> SolutionArray:
    """A kin_solution for each of consecutive frames."""
    limits = misfit_limits(model.calibration)
    options = ffi.new("kin_options *", [cold, seed % 2**64, limits.tolist()])
    solutions = np.zeros(len(readings), dtype_of("kin_solution"))
    out = pointer(solutions, "kin_solution")
    lib.kin_solve(model.c, options, len(readings), pointer(model.plain(readings)), out)
    return solutions


def has_pose(solutions: SolutionArray) -> Flags:
    return np.isin(solutions["verdict"], [lib.KIN_SOLVED, lib.KIN_RIVAL, lib.KIN_POOR_FIT])
