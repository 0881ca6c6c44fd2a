"""What `kinest` exports."""

from kinest.armrest import Armrest, Pose, connect
from kinest.errors import InputError
from kinest.files.conventions import reading_as
from kinest.files.documents import (
    read_calibration,
    read_limb,
    read_rig,
    write_calibration,
    write_limb,
    write_rig,
)
from kinest.files.models import generate, load_model
from kinest.files.motion_capture import export
from kinest.files.network import read_network
from kinest.files.posture import (
    read_known_poses,
    read_poses,
    read_recording,
    read_survey,
    read_sweep,
    write_poses,
)
from kinest.filters.build import steady_state
from kinest.filters.health import Health
from kinest.filters.kalman import Filter
from kinest.filters.regression import RLS
from kinest.filters.tuning import tune
from kinest.posture.calibrate import calibrate
from kinest.posture.calibration import Calibration
from kinest.posture.demo import demo
from kinest.posture.design import accuracy_map, design
from kinest.posture.drift import Drift
from kinest.posture.faults import Fault
from kinest.posture.fuse import fuse
from kinest.posture.limb import fit_limb
from kinest.posture.recalibrate import recalibrate
from kinest.posture.records import KnownPoses, Poses, Recording, Survey, Sweep
from kinest.posture.rig import Rig, Workspace
from kinest.posture.score import score
from kinest.posture.simulate import simulate
from kinest.posture.solve import solve
from kinest.posture.studies import montecarlo
from kinest.posture.tracking.track import track
from kinest_models import Model, at_least, at_most, let
from kinest_models.errors import ModelWarning

__all__ = [
    "RLS",
    "Armrest",
    "Calibration",
    "Drift",
    "Fault",
    "Filter",
    "Health",
    "InputError",
    "KnownPoses",
    "Model",
    "ModelWarning",
    "Pose",
    "Poses",
    "Recording",
    "Rig",
    "Survey",
    "Sweep",
    "Workspace",
    "accuracy_map",
    "at_least",
    "at_most",
    "calibrate",
    "connect",
    "demo",
    "design",
    "export",
    "fit_limb",
    "fuse",
    "generate",
    "let",
    "load_model",
    "montecarlo",
    "read_calibration",
    "read_known_poses",
    "read_limb",
    "read_network",
    "read_poses",
    "read_recording",
    "read_rig",
    "read_survey",
    "read_sweep",
    "reading_as",
    "recalibrate",
    "score",
    "simulate",
    "solve",
    "steady_state",
    "track",
    "tune",
    "write_calibration",
    "write_limb",
    "write_poses",
    "write_rig",
]
