"""A receiver and an accelerometer wired to the armrest itself. The burst reads them."""


class Receiver:
    raw: memoryview  # Coils sets it

    def readings(self) -> bytes:
        """Of the latest burst, as in an implant's answer."""
        return bytes(self.raw)
