"""The estimators side by side, on simulated samples whose truth is known."""

from dataclasses import dataclass

import numpy as np

from kinest.instruments.gripper.device import Motion
from kinest.instruments.gripper.estimation import METHODS, Estimate, estimate
from kinest.instruments.gripper.simulation import CASES, simulate

TIME_S = np.arange(7500) / 5e4
NOISY_SAMPLE, NOISE_RAD = (0.05, 2e-5), 1e-5


@dataclass(frozen=True, eq=False)
class Trial:
    """`truth` is k in N/m and r in N s/m. `estimates` are by method."""

    truth: tuple[float, float]
    motion: Motion
    estimates: dict[str, Estimate]

    def relative_errors(self, method: str) -> list[float | None]:
        """Of k and of r; None for one that is not determined."""
        found = self.estimates[method]
        pairs = zip((found.k, found.r), self.truth, strict=True)
        return [value / true - 1 if value else None for value, true in pairs]


def compare(seed: int = 0) -> dict[str, Trial]:
    """The thesis's exact cases by the two regressions, then noisy angles by every method."""
    trials = {}
    for name, truth in CASES.items():
        made = simulate(*truth, TIME_S, seed=seed)
        trials[name] = Trial(truth, made, {m: estimate(made, m) for m in ("rls", "gradient")})
    made = simulate(*NOISY_SAMPLE, TIME_S, angle_noise_rad=NOISE_RAD, seed=seed)
    return trials | {"noisy": Trial(NOISY_SAMPLE, made, {m: estimate(made, m) for m in METHODS})}
