"""The micro-gripper's demo."""

from dataclasses import dataclass
from pathlib import Path

from kinest.arrays import Floats
from kinest.files.gripper import write_motion
from kinest.files.output import make_folder
from kinest.instruments.gripper.comparison import Trial, compare
from kinest.instruments.gripper.simulation import THESIS_RUNS, thesis_run

SAMPLE_STATES = slice(4, None)  # k and r, which follow both angles and both rates


@dataclass(frozen=True, eq=False)
class ThesisRun:
    """One of the thesis's EKF runs. `history` and `sigmas` have a column each for k and r."""

    read: str  # which of the two the filter is told
    k: float
    r: float
    time_s: Floats
    history: Floats
    sigmas: Floats


@dataclass(frozen=True, eq=False)
class Demo:
    trials: dict[str, Trial]
    thesis_runs: list[ThesisRun]

    def error_table(self) -> list[tuple[str, ...]]:
        """A header, then a row for each trial and method."""
        rows: list[tuple[str, ...]] = [("case", "method", "relative error of k", "of r")]
        for name, trial in self.trials.items():
            for method in trial.estimates:
                errors = trial.relative_errors(method)
                cells = ("not determined" if e is None else f"{e:+.1e}" for e in errors)
                rows.append((name, method, *cells))
        return rows

    def write(self, folder: Path) -> None:
        make_folder(folder)
        write_motion(folder / "grip.csv", self.trials["noisy"].motion, 9, rates=False)


def demo(seed: int = 0) -> Demo:
    """Repeats the thesis's simulations, and estimates both parameters from noisy angles."""
    runs = []
    for index, (read, k, r) in enumerate(THESIS_RUNS):
        time_s, found = thesis_run(index, seed=seed)
        sigmas = found.variances[:, SAMPLE_STATES] ** 0.5
        runs.append(ThesisRun(read, k, r, time_s, found.states[:, SAMPLE_STATES], sigmas))
    return Demo(compare(seed), runs)
