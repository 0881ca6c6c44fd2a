"""Resonances and binding in optical biosensors, after Li et al. (2020)."""

from kinest.instruments.biosensor.affinity import affinity
from kinest.instruments.biosensor.filters import ekfp, kfp
from kinest.instruments.biosensor.grating import Grating, grating
from kinest.instruments.biosensor.kinetics import kinetics
from kinest.instruments.biosensor.langmuir import association
from kinest.instruments.biosensor.lines import fit_line
from kinest.instruments.biosensor.projection import Templates
from kinest.instruments.biosensor.search import resonances
from kinest.instruments.biosensor.sensitivity import sensitivity
from kinest.instruments.biosensor.sensorgram import Curve, Injection
from kinest.instruments.biosensor.simulation import simulate
from kinest.instruments.biosensor.tracking import track

__all__ = [
    "Curve",
    "Grating",
    "Injection",
    "Templates",
    "affinity",
    "association",
    "ekfp",
    "fit_line",
    "grating",
    "kfp",
    "kinetics",
    "resonances",
    "sensitivity",
    "simulate",
    "track",
]
