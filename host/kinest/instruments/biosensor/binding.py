"""The 1:1 binding curve in closed form, with or without a limit from mass transport.

Analyte reaches the surface at kt (C - Cs), and binds at ka Cs (Rmax - R) - kd R. The layer at the
surface holds next to nothing, so the two are equal, and

    dR/dt = (ka C (Rmax - R) - kd R) / (1 + L (1 - R / Rmax)),    L = ka Rmax / kt.

L is the limitation: zero for Langmuir's curve, and one where transport halves the first slope.
Responses here are shares of Rmax.
"""

import numpy as np
from scipy.special import lambertw, wrightomega

from kinest.arrays import Floats
from kinest.instruments.biosensor.langmuir import share
from kinest.instruments.biosensor.sensorgram import Curve


def _relaxed(
    time_s: Floats, start: float, plateau: float, rate: float, limitation: float
) -> Floats:
    """From `start` towards `plateau`. The equation separates, and Lambert's W inverts it."""
    slowing = 1 + limitation * (1 - plateau)
    first = limitation * (plateau - start) / slowing
    decay = rate * time_s / slowing
    if first > 0:
        later = wrightomega(np.log(first) + first - decay)
    elif first < 0:
        # SciPy's stubs take no array here, though SciPy does.
        later = lambertw(first * np.exp(first - decay)).real  # type: ignore[call-overload]
    else:
        later = 0.0
    return np.asarray(start + (plateau - start) * share(1.0, decay + later - first))


def bound(
    curve: Curve, rates: Floats, plateaus: Floats, kd: float, limitation: float = 0.0
) -> Floats:
    """At the curve's times, from an empty surface, given each injection's rate and plateau."""
    phases = []
    for injection, rate, plateau in zip(curve.injections, rates, plateaus, strict=True):
        phases += [(injection.start_s, plateau, rate), (injection.end_s, 0.0, kd)]
    ends_s = [*(start_s for start_s, _, _ in phases[1:]), max(curve.time_s[-1], phases[-1][0]) + 1]
    found, level = np.zeros(len(curve.time_s)), 0.0
    for (start_s, plateau, rate), end_s in zip(phases, ends_s, strict=True):
        rows = slice(*np.searchsorted(curve.time_s, [start_s, end_s]))
        since_s = np.append(curve.time_s[rows], end_s) - start_s
        course = _relaxed(since_s, level, plateau, rate, limitation)
        found[rows], level = course[:-1], course[-1]
    return found
