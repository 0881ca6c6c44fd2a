"""Makes the manual's pictures: `python -m tools.pictures [NAME]...`, by default all of them.

Most are figures from kinest's own reports. The command that makes one is the `sh` block above
the picture on its page, so the two cannot disagree. The demo's files are kept in build/pictures
from one run to the next; a run with no names makes them again.
"""

import base64
import io
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

from PIL import Image

from tools import pages

PICTURES = pages.ROOT / "docs" / "pictures"
DEMO = pages.ROOT / "build" / "pictures" / "kinest-demo"
TARGET_BYTES = 30_000
PALETTE_SIZES = (128, 64, 32, 24, 16, 12)
SETTLED_PIXELS = 200  # a palette is refined until no more than this many change colour


@contextmanager
def new_folder() -> Iterator[Path]:
    """A folder with the demo's files and nothing else, since some commands never overwrite."""
    if not (DEMO / "report.html").exists():
        DEMO.parent.mkdir(parents=True, exist_ok=True)
        pages.run("kinest demo", "sh", DEMO.parent)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        pages.prepare(folder)
        (folder / DEMO.name).symlink_to(DEMO)
        yield folder


def figure_in(report: Path, title: str) -> bytes:
    """The figure of the report's section with this title."""
    pattern = r'<img alt="([^"]*)" src="data:image/png;base64,([^"]*)"'
    figures = dict(re.findall(pattern, report.read_text(encoding="utf-8")))
    if title not in figures:
        raise RuntimeError(f"{report} has no figure {title!r}; it has {list(figures)}")
    return base64.b64decode(figures[title])


def from_page(name: str, title: str) -> bytes:
    """Runs the last `sh` block above the picture on its page, and takes its report's figure."""
    for page in pages.pages():
        above, link, _ = page.read_text(encoding="utf-8").partition(f"](pictures/{name}.png)")
        if link:
            command = pages.blocks(above, "sh")[-1]
            with new_folder() as folder:
                pages.run(command, "sh", folder)
                return figure_in(folder / re.findall(r"--report (\S+)", command)[-1], title)
    raise RuntimeError(f"no page shows pictures/{name}.png")


def from_live_view(arguments: str, after_s: float) -> bytes:
    from tools.screenshots import live_view

    with new_folder() as folder:
        return live_view(arguments, folder, after_s)


def from_circuit() -> bytes:
    from tools.circuit_plot import draw

    return draw()


@cache
def example_plots() -> dict[str, bytes]:
    """The benchmark draws all five at once. Two of them need the check data."""
    from benchmarks.examples import draw

    with tempfile.TemporaryDirectory() as scratch:
        draw(Path(scratch))
        return {path.stem: path.read_bytes() for path in Path(scratch).iterdir()}


def from_examples(name: str) -> bytes:
    return example_plots()[name]


# For each picture that a page's own command makes, the title of its section in the report.
REPORT_SECTIONS = {
    "bead": "Tracking",
    "bench": "Coils and path",
    "biosensor": "Shift",
    "calibration": "Free movement",
    "design": "Predicted accuracy",
    "figures": "Errors beside the Cramér-Rao bound",
    "filters": "States",
    "fixed_point": "States",
    "gripper": "ekf",
    "kinetics": "1:1 binding",
    "limbs": "Joint angles",
    "network": "infected",
    "pendulum": "States",
    "pot": "Resistance",
    "solving": "Error",
    "tracking": "Error",
}
EXAMPLES = [f"example_{name}" for name in ("attitude", "battery", "motor", "navigator", "tracking")]
GUIDE = "board calibrate kinest-demo/rig.toml --device emu:// -o guide.json"
VIEW = "view kinest-demo/cal.json --device emu://"
MAKERS: dict[str, Callable[[], bytes]] = {
    **{name: partial(from_page, name, title) for name, title in REPORT_SECTIONS.items()},
    **{name: partial(from_examples, name) for name in EXAMPLES},
    "circuit": from_circuit,
    "guide": partial(from_live_view, GUIDE, after_s=7),
    "view": partial(from_live_view, VIEW, after_s=2),
}


def save_small(png: bytes, path: Path) -> None:
    """With the largest palette that meets the target size, or else the smallest."""
    image = Image.open(io.BytesIO(png)).convert("RGB")
    for colours in PALETTE_SIZES:
        # This method keeps the colours of thin lines, which one that counts pixels would drop.
        small = image.quantize(colours, Image.Quantize.MAXCOVERAGE, kmeans=SETTLED_PIXELS)
        small.save(path, optimize=True)
        if path.stat().st_size <= TARGET_BYTES:
            return


def main(names: list[str]) -> None:
    if unknown := [name for name in names if name not in MAKERS]:
        raise SystemExit(f"no picture is named {unknown[0]}; they are {', '.join(sorted(MAKERS))}")
    if not names and DEMO.exists():
        shutil.rmtree(DEMO)
    for name in names or MAKERS:
        path = PICTURES / f"{name}.png"
        save_small(MAKERS[name](), path)
        sys.stdout.write(f"{path.relative_to(pages.ROOT)}: {path.stat().st_size // 1000} KB\n")


if __name__ == "__main__":
    main(sys.argv[1:])
