"""Programs a board through the STM32's serial bootloader, with stm32loader."""

import io
import time
from contextlib import redirect_stderr
from typing import TYPE_CHECKING

from kinest.arrays import Progress, no_progress
from kinest.boards.images import CHIPS, FLASH_START
from kinest.errors import require
from kinest.link.connection import LinkError, open_port, port_errors

if TYPE_CHECKING:
    from stm32loader.bootloader import Stm32Bootloader

# For each chip, by product ID: the sizes in KB of the sectors that an image may use. The F103s are
# of low, medium, high and XL density.
PARTS = {
    "f405": {0x413: [16] * 4 + [64] + [128] * 5},
    "f103": {0x412: [1] * 32, 0x410: [1] * 32, 0x414: [2] * 16, 0x430: [2] * 16},
}
BLOCK = 256
# What to try when the bootloader is silent, the likeliest first.
SILENT = {
    "f405": (
        "unplug the board's own USB from the computer, since the bootloader then takes DFU and "
        "ignores the serial port; put the adapter on PB10 and PB11, PC10 and PC11, or PA9 and PA10"
    ),
    "f103": "put the adapter on PA9 and PA10, with a pull-down on BOOT1",
}


def _program(loader: "Stm32Bootloader", chip: str, image: bytes, progress: Progress) -> None:
    loader.get()
    if (found := loader.get_id()) not in PARTS[chip]:
        raise LinkError(
            f"the chip's ID is {found:#x}, but this image is for an STM32{chip.upper()}"
        )
    sectors_kb = PARTS[chip][found]
    # Only the image's own sectors, so that the stored calibration survives.
    loader.erase_memory(
        [k for k in range(len(sectors_kb)) if 1024 * sum(sectors_kb[:k]) < len(image)]
    )
    for at in range(0, len(image), BLOCK):
        part = image[at : at + BLOCK]
        loader.write_memory(FLASH_START + at, part)
        if loader.read_memory(FLASH_START + at, len(part)) != part:
            raise LinkError(f"verifying failed near {FLASH_START + at:#x}; flash it again")
        progress(at / len(image))


def flash(url: str, name: str, image: bytes, progress: Progress = no_progress) -> None:
    """Erase, write and read back. The board must have been reset with BOOT0 high."""
    require("firmware", "stm32loader")
    from stm32loader.bootloader import Stm32Bootloader, Stm32LoaderError

    with open_port(url, 115_200, parity="E", timeout=2) as port, port_errors(url):
        time.sleep(0.1)
        port.reset_input_buffer()
        loader = Stm32Bootloader(port, verbosity=0)
        failure = f"the bootloader does not answer; {SILENT[CHIPS[name]]}"
        try:
            with redirect_stderr(io.StringIO()):  # it prints a line for each retry
                loader.reset_from_system_memory()
            failure = ""
            _program(loader, CHIPS[name], image, progress)
        except LinkError as error:
            raise LinkError(f"{url}: {error}") from None
        except (Stm32LoaderError, IndexError) as error:
            failure = failure or f"the bootloader failed ({error})"
            raise LinkError(f"{url}: {failure}; then reset the board with BOOT0 high") from None
