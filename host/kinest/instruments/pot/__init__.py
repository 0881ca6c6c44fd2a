"""An aluminium reduction pot's resistance, after Braga et al. (2008)."""

from kinest.instruments.pot.alumina import alumina
from kinest.instruments.pot.peers import alpha_beta_gamma, parabolic
from kinest.instruments.pot.simulation import simulate
from kinest.instruments.pot.tracking import track
from kinest.instruments.pot.tuning import design, gains, q_for_bandwidth, steady

__all__ = [
    "alpha_beta_gamma",
    "alumina",
    "design",
    "gains",
    "parabolic",
    "q_for_bandwidth",
    "simulate",
    "steady",
    "track",
]
