"""Takes a picture of the live view in a headless Chromium."""

import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

FLAGS = (
    "--headless",
    "--no-sandbox",
    "--disable-dev-shm-usage",
    "--enable-unsafe-swiftshader",  # WebGL with no graphics card
    "--hide-scrollbars",
    "--disable-lcd-text",  # coloured fringes would use up the palette
    "--window-size=1000,760",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)
PATIENCE_S = 300


@contextmanager
def browser() -> Iterator[webdriver.Chrome]:
    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (binary and driver):
        raise RuntimeError("pictures of the live view need chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    for flag in FLAGS:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


@contextmanager
def serving(arguments: str, folder: Path) -> Iterator[str]:
    """Runs a kinest command that serves the live view, and gives the page's address."""
    command = [sys.executable, "-m", "kinest", *arguments.split(), "--no-browser", "--port", "0"]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as process:
        assert process.stderr is not None
        try:
            first_line = process.stderr.readline()
            address = re.search(r"http://127\.0\.0\.1:\d+/", first_line)
            if address is None:
                raise RuntimeError(f"kinest {arguments}: {first_line}")
            yield address[0]
        finally:
            process.kill()


def live_view(arguments: str, folder: Path, after_s: float) -> bytes:
    """The page as a PNG, once it shows a frame from this time on the board's clock."""
    is_ready = (
        "return document.querySelector('#scene canvas') "
        f"&& parseFloat(document.querySelector('.time')?.textContent) >= {after_s}"
    )
    with browser() as chrome, serving(arguments, folder) as address:
        chrome.get(address)
        WebDriverWait(chrome, PATIENCE_S).until(lambda page: page.execute_script(is_ready))
        return chrome.get_screenshot_as_png()
