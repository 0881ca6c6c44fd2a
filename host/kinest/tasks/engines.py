"""Chooses where an estimator runs: here, in either arithmetic, or on a board.

What talks to a board is imported only when one is named, since it brings in SciPy.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

from kinest.errors import InputError

if TYPE_CHECKING:
    from kinest.filters.chain import Engine
    from kinest.filters.health import Arith
    from kinest.instruments.gripper.kalman import FilterBoard


def check_device(device: str | None, arith: Arith, *, smooth: bool = False) -> None:
    if device and (smooth or arith == "float"):
        raise InputError("a board computes in fixed point; drop --device, or --arith and --smooth")


@contextmanager
def instrument_engine(arith: Arith, device: str | None) -> Iterator[Engine]:
    """What to pass as an instrument's `arith`: the board at the URL `device`, or else `arith`."""
    check_device(device, arith)
    if not device:
        yield arith
        return
    from kinest.devices import connect
    from kinest.link.filters import start_chain

    with connect(device, "instruments") as link:
        yield partial(start_chain, link)


@contextmanager
def gripper_engine(method: str, arith: Arith, device: str | None) -> Iterator[Engine | FilterBoard]:
    """The same for the gripper, whose EKF is a model's filter and runs on the filter image."""
    if method != "ekf" or not device:
        with instrument_engine(arith, device) as engine:
            yield engine
        return
    from kinest.devices import connect
    from kinest.link.filters import run_filter
    from kinest_models.builtin import builtin

    check_device(device, arith)
    with connect(device, "filter", builtin("gripper")) as link:
        yield partial(run_filter, link)
