"""The sensing burst. The native module times it, with the C armrest's own code."""

from time import sleep_us

import tracker as link
from machine import UART
from receiver import Receiver

# From the end of `pulse` to the end of the last implant's answer.
LISTEN_US = link.FIRST_ANSWER_US + link.IMPLANTS * link.ANSWER_US
LISTEN_US -= link.FIRST_SLOT_US + link.COILS * link.SLOT_US


class Coils:
    def __init__(self, receiver: Receiver | None) -> None:
        self.receiver, self.pulsed = receiver, 0
        self.telemetry = UART(link.TELEMETRY_UART, link.BAUD, rxbuf=256)
        self.native = link.Burst(receiver is not None)
        if receiver:
            receiver.raw = self.native.local_raw

    def pulse(self, frame: int) -> int:
        """Pulses each coil, in 1.9 ms. Returns fault bits, and always ends safe."""
        faults = self.native.run(frame)
        self.pulsed = 0 if faults else link.COILS
        return faults

    def burst(self, frame: int) -> int:
        """As `pulse`, and then waits until every implant has answered."""
        faults = self.pulse(frame)
        sleep_us(LISTEN_US)
        return faults

    def shut_down(self) -> None:
        """Opens every switch, and takes the discharge pin from its timer."""
        self.native.make_safe()
