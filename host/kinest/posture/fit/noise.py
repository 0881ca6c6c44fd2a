"""The sizes of the sources of noise under which held-out residuals are most likely."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kinest.arrays import Flags, Floats
from kinest.posture.fit.leave_one_out import HeldOut, minimum, noise_covariance, times

# With few rows the likelihood is flat, so a log sigma is drawn towards its typical value, and
# one channel's towards the other channels', with these standard deviations.
NOISE_SPREAD = 2.0
CHANNEL_SPREAD = 0.5


@dataclass(frozen=True, eq=False)
class Residuals:
    """One kind of evidence's held-out rows, and what a unit of each named source does to them."""

    residual: Floats
    present: Flags
    fit_covariance: Floats
    effects: Floats
    sources: Sequence[str]

    @classmethod
    def of(
        cls,
        held: HeldOut,
        rows: Flags,
        effects: Floats,
        sources: Sequence[str],
        *,
        absorb_fit: bool,
    ) -> "Residuals":
        """With `absorb_fit`, the noise has to cover the fit's own uncertainty too."""
        present, fit_covariance = held.present[rows], held.fit_covariance[rows]
        if absorb_fit:
            fit_covariance[:] = 0
        effects = effects[rows] * present[..., None]
        return cls(held.residual[rows], present, fit_covariance, effects, sources)

    def cost(self, noise: Mapping[str, float]) -> tuple[float, Floats]:
        """-log likelihood, and its slope against each source's log sigma."""
        sigmas = np.array([noise[source] for source in self.sources])
        covariance = noise_covariance(self.effects, sigmas, self.present) + self.fit_covariance
        inverse = np.linalg.inv(covariance)
        weighted = times(inverse, self.residual)
        total = np.sum(weighted * self.residual) + np.linalg.slogdet(covariance)[1].sum()
        slope = np.einsum("rks,rks->s", self.effects, inverse @ self.effects)
        slope -= np.sum((weighted[:, None, :] @ self.effects)[:, 0] ** 2, axis=0)
        return float(total) / 2, slope * sigmas**2


def likeliest_noise(
    parts: Sequence[Residuals], typical: Mapping[str, float], noise: Mapping[str, float]
) -> dict[str, float]:
    """`noise` with new sigmas for the sources that have a `typical` one."""
    names = list(typical)
    scale = np.array([typical[name] for name in names])
    # A name such as floor_v:3 is one channel of the family floor_v.
    families = np.array([name.partition(":")[0] for name in names])
    same = families[:, None] == families
    mean = same / same.sum(axis=1)
    prior_information = (np.eye(len(names)) - mean) / CHANNEL_SPREAD**2
    prior_information += mean / same.sum(axis=1) / NOISE_SPREAD**2
    owners = [np.array(names)[:, None] == np.array(part.sources) for part in parts]

    def with_logs(logs: Floats) -> dict[str, float]:
        return {**noise, **dict(zip(names, (scale * np.exp(logs)).tolist(), strict=True))}

    def cost(logs: Floats) -> tuple[float, Floats]:
        total, slope = float(logs @ prior_information @ logs) / 2, prior_information @ logs
        for part, owner in zip(parts, owners, strict=True):
            part_total, part_slope = part.cost(with_logs(logs))
            total, slope = total + part_total, slope + owner @ part_slope
        return total, slope

    return with_logs(minimum(cost, np.log([noise[name] for name in names] / scale), steps=60))
