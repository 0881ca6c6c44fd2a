"""How a rig has drifted since it was calibrated; see cext/tracker/track_drift_model.h."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from kinest.arrays import Floats, Texts
from kinest.posture.layout import COILS, GRAVITY
from kinest_cext import lib

DRIFTED = "the rig has drifted beyond its limits: calibrate again"


@dataclass(frozen=True, eq=False)
class Drift:
    """How a rig has drifted since it was calibrated, at n times. See `Poses.drift`.

    A coil reads (1 + `gain` + its `coil_gain`) times what it was calibrated to. Then
    `size_offset_v` is added to the reading's magnitude, and `offset_v` to the reading.

    Attributes
    ----------
    time_s
        In seconds, of shape (n,).
    gain
        The relative change that all coils share, of shape (n,): 0.05 is 5% up.
    offset_v
        In volts, of shape (n,).
    size_offset_v
        In volts, of shape (n,).
    gravity_offset_g
        Added to the accelerometer's x and y, in g, of shape (n, 2).
    noise
        The coils' noise over the calibration's, of shape (n,).
    coil_gain
        Each coil's further relative change, of shape (n, readings).
    implant
        Each row's implant, or None if there is only one.

    Examples
    --------
    >>> import kinest
    >>> calibration = kinest.read_calibration("kinest-demo/cal.json")
    >>> path = kinest.read_poses("kinest-demo/reach_truth.csv")
    >>> recording, _ = kinest.simulate(calibration, path, [kinest.Fault.parse("gain=0.1")])
    >>> drift = kinest.solve(calibration, recording).drift
    >>> print(f"{drift.gain[-1]:.1f}")
    0.1
    """

    time_s: Floats
    gain: Floats
    offset_v: Floats
    size_offset_v: Floats
    gravity_offset_g: Floats
    noise: Floats
    coil_gain: Floats
    implant: Texts | None = None

    @classmethod
    def of_numbers(cls, time_s: Floats, rows: Floats) -> "Drift":
        """Make a drift from a tracker's reports.

        Parameters
        ----------
        time_s
            In seconds, of shape (n,).
        rows
            Of shape (n, 6 + readings): the gain, the offset, the size offset, the accelerometer's
            two offsets, the noise, and each coil's gain. A coil that is NaN throughout, as a board
            gives for one that the rig lacks, is dropped.

        Returns
        -------
        Drift
            With no `implant`.

        Examples
        --------
        >>> import kinest
        >>> drift = kinest.Drift.of_numbers([0.0], [[0.05, 0, 0, 0, 0, 1, 0.01, -0.01]])
        >>> drift.gain.tolist(), drift.coil_gain.tolist()
        ([0.05], [[0.01, -0.01]])
        """
        rows = np.atleast_2d(rows)
        coils = rows[:, lib.DRIFT_REPORT_COILS :]
        return cls(
            time_s=np.atleast_1d(time_s),
            gain=rows[:, lib.DRIFT_REPORT_GAIN],
            offset_v=rows[:, lib.DRIFT_REPORT_OFFSET_V],
            size_offset_v=rows[:, lib.DRIFT_REPORT_SIZE_OFFSET_V],
            gravity_offset_g=rows[:, [lib.DRIFT_REPORT_AX_G, lib.DRIFT_REPORT_AY_G]],
            noise=rows[:, lib.DRIFT_REPORT_NOISE],
            coil_gain=coils[:, ~np.isnan(coils).all(axis=0)],
        )

    def of_implant(self, label: str | None) -> "Drift":
        """Label every row as one implant's.

        Parameters
        ----------
        label
            The implant's name, or None for no label.

        Returns
        -------
        Drift
            A copy with that `implant`.

        Examples
        --------
        >>> import kinest
        >>> drift = kinest.Drift.of_numbers([0.0], [[0.05, 0, 0, 0, 0, 1, 0]])
        >>> drift.of_implant("wrist").implant.tolist()
        ['wrist']
        """
        labels = None if label is None else np.full(len(self.time_s), label, dtype=object)
        return replace(self, implant=labels)

    @classmethod
    def joined(cls, parts: Sequence["Drift"]) -> "Drift | None":
        """Put the rows of several drifts one after another.

        Parameters
        ----------
        parts
            Usually one for each implant.

        Returns
        -------
        Drift or None
            None if there are no parts.

        Examples
        --------
        >>> import kinest
        >>> drift = kinest.Drift.of_numbers([0.0], [[0.05, 0, 0, 0, 0, 1, 0]])
        >>> kinest.Drift.joined([drift.of_implant("1"), drift.of_implant("2")]).implant.tolist()
        ['1', '2']
        """
        if not parts:
            return None
        names = [field.name for field in fields(cls) if getattr(parts[0], field.name) is not None]
        return cls(**{n: np.concatenate([getattr(part, n) for part in parts]) for n in names})

    def by_implant(self) -> dict[str, "Drift"]:
        """Split the rows by implant.

        Returns
        -------
        dict
            Each implant's drift under its label, which is empty if the rows have none.

        Examples
        --------
        >>> import kinest
        >>> drift = kinest.Drift.of_numbers([0.0], [[0.05, 0, 0, 0, 0, 1, 0]])
        >>> list(drift.of_implant("wrist").by_implant())
        ['wrist']
        """
        if self.implant is None:
            return {"": self}
        return {
            label: Drift(**{n: c[self.implant == label] for n, c in vars(self).items()})
            for label in dict.fromkeys(self.implant)
        }

    def at(self, time_s: Floats) -> "Drift":
        """Interpolate one implant's drift linearly in time.

        Parameters
        ----------
        time_s
            In seconds, of shape (m,). Beyond the ends, the first or last value holds.

        Returns
        -------
        Drift
            With m rows.

        Examples
        --------
        >>> import kinest
        >>> rows = [[0.0, 0, 0, 0, 0, 1, 0], [0.1, 0, 0, 0, 0, 1, 0]]
        >>> kinest.Drift.of_numbers([0, 10], rows).at([5]).gain.tolist()
        [0.05]
        """

        def between(values: Floats) -> Floats:
            columns = np.atleast_2d(values.T)
            found = np.column_stack([np.interp(time_s, self.time_s, c) for c in columns])
            return found.reshape(len(time_s), *values.shape[1:])

        names = [field.name for field in fields(self) if field.name not in ("time_s", "implant")]
        columns: dict[str, Any] = {name: between(getattr(self, name)) for name in names}
        return Drift(time_s, **columns)

    def applied(self, readings: Floats) -> Floats:
        """What the drifted rig reads in place of some readings.

        Parameters
        ----------
        readings
            One row for each of the drift's times: the coils in volts, then the accelerometer's x
            and y in g.

        Returns
        -------
        ndarray
            Of the same shape and units.

        Examples
        --------
        >>> import numpy as np
        >>> import kinest
        >>> drift = kinest.Drift.of_numbers([0.0], [[0.25, 0, 0, 0, 0, 1, 0]])
        >>> drift.applied(np.array([[1.0, 0.0, 1.0]])).tolist()
        [[1.25, 0.0, 1.0]]
        """
        coils_v = readings[:, COILS] * (1 + self.gain[:, None] + self.coil_gain)
        coils_v += self.size_offset_v[:, None] * np.sign(coils_v) + self.offset_v[:, None]
        return np.hstack([coils_v, readings[:, GRAVITY] + self.gravity_offset_g])

    def undone(self, readings: Floats) -> Floats:
        """Remove the drift from readings: the inverse of `applied`.

        Parameters
        ----------
        readings
            One row for each of the drift's times: the coils in volts, then the accelerometer's x
            and y in g.

        Returns
        -------
        ndarray
            Of the same shape and units.

        Examples
        --------
        >>> import numpy as np
        >>> import kinest
        >>> drift = kinest.Drift.of_numbers([0.0], [[0.25, 0, 0, 0, 0, 1, 0]])
        >>> drift.undone(np.array([[1.25, 0.0, 1.0]])).tolist()
        [[1.0, 0.0, 1.0]]
        """
        coils_v = readings[:, COILS] - self.offset_v[:, None]
        coils_v -= self.size_offset_v[:, None] * np.sign(coils_v)
        coils_v /= 1 + self.gain[:, None] + self.coil_gain
        return np.hstack([coils_v, readings[:, GRAVITY] - self.gravity_offset_g])

    def summary(self, names: Sequence[str] | None = None, row: int = -1) -> dict[str, Any]:
        """One row as plain numbers, for JSON.

        Parameters
        ----------
        names
            Of the coils' readings; by default c1, c2 and so on.
        row
            Which; by default the latest.

        Returns
        -------
        dict
            Each kind of drift under its attribute's name. `coil_gain` is a dict by coil.

        Examples
        --------
        >>> import kinest
        >>> kinest.Drift.of_numbers([0.0], [[0.05, 0, 0, 0, 0, 1, 0.01]]).summary()["coil_gain"]
        {'c1': 0.01}
        """
        coil_gains = self.coil_gain[row].tolist()
        names = names or [f"c{i + 1}" for i in range(len(coil_gains))]
        return {
            "gain": float(self.gain[row]),
            "offset_v": float(self.offset_v[row]),
            "size_offset_v": float(self.size_offset_v[row]),
            "gravity_offset_g": self.gravity_offset_g[row].tolist(),
            "noise": float(self.noise[row]),
            "coil_gain": dict(zip(names, coil_gains, strict=False)),
        }

    def describe(self, names: Sequence[str] | None = None, row: int = -1) -> str:
        """One row as a line of text.

        Parameters
        ----------
        names
            Of the coils' readings; by default c1, c2 and so on.
        row
            Which; by default the latest.

        Returns
        -------
        str
            Of the coils, it names the one that has drifted most.

        Examples
        --------
        >>> import kinest
        >>> kinest.Drift.of_numbers([0.0], [[0.05, 0, 0, 0, 0, 1, 0.01]]).describe()
        'gain +5.0% (c1 a further +1.0%), offset +0.0 mV ...'
        """
        latest = self.summary(names, row)
        name, coil_gain = max(latest["coil_gain"].items(), key=lambda item: abs(item[1]))
        x_g, y_g = latest["gravity_offset_g"]
        return (
            f"gain {latest['gain']:+z.1%} ({name} a further {coil_gain:+z.1%}), "
            f"offset {1e3 * latest['offset_v']:+z.1f} mV and "
            f"{1e3 * latest['size_offset_v']:+z.1f} mV in size, "
            f"accelerometer {x_g:+z.3f} and {y_g:+z.3f} g, noise x{latest['noise']:.1f}"
        )
