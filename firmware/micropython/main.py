"""The armrest in MicroPython. It speaks the C armrest's link; `on_frame` is the place to start."""

import struct
from time import ticks_add, ticks_diff, ticks_ms, ticks_us

import tracker as link  # first, since it needs the largest piece of the heap

# isort: split
import machine
import storage
from coils import LISTEN_US, Coils
from ports import Serial, Usb, read_waiting
from receiver import Receiver

LOCAL_RECEIVER = False  # a receiver on the ADC, in place of implant 1
LATCHED = link.FAULT_DUTY | link.FAULT_TIMER
HOST_PATIENCE_MS, IMPLANT_PATIENCE = 30_000, 100
FRAME_MS = link.FRAME_US // 1000
SHORTEST_PERIOD_US = 9200  # the burst refuses to run again within 9 ms
NOTHING = struct.pack("<h", link.MISSING) * link.CHANNELS
RAW_AT = link.POSE_BYTES + 12  # in a `frame` message


def on_frame(address: int, status: int, message: bytearray) -> None:
    """Called with each implant's `frame` message, before it is sent."""


class Armrest:
    def __init__(self, coils: Coils) -> None:
        self.coils, self.tracker, self.answers = coils, link.Tracker(None), link.Reader()
        self.ports: tuple[Serial, Usb] = (Serial(), Usb())
        self.host: Serial | Usb = self.ports[0]  # whichever brought the latest command
        self.chunk, self.wire = bytearray(256), bytearray(160)
        self.wire_view = memoryview(self.wire)
        self.message, self.pose = bytearray(link.FRAME_BYTES), bytearray(link.POSE_BYTES)
        self.last_command = self.last_reply = b""
        self.heard: list[bytes | None] = [None] * link.IMPLANTS
        self.last_us, self.patience = [0] * link.IMPLANTS, [0] * link.IMPLANTS
        self.implant_faults = bytearray(link.IMPLANTS)
        self.faults = self.frames = self.sequence = self.time_us = self.source = self.crc = 0
        self.worst_frame_us = 0
        self.streaming, self.injecting = True, False
        self.host_seen, self.clock = ticks_ms(), ticks_us()
        self.use_stored()

    # The calibration

    def use(self, slot: int, size: int, crc: int, source: int) -> bool:
        self.tracker.use(None)
        self.source, self.crc, self.injecting = link.SOURCE_NONE, 0, False
        image = storage.image(slot, size)
        if len(image) != size or link.crc(image) != crc:
            return False
        try:
            self.tracker.use(image, in_flash=True)
        except ValueError:
            return False
        self.source, self.crc, self.injecting = source, crc, source == link.SOURCE_RAM
        return True

    def use_stored(self) -> None:
        self.stored, slot, size, crc = storage.current()
        self.spare = 1 - slot
        self.use(slot, size, crc, link.SOURCE_FLASH)

    def activate(self, size: int, crc: int, store: int) -> int:
        """What the link calls RAM is the spare slot, before its header is written."""
        if not self.use(self.spare, size, crc, link.SOURCE_RAM):
            self.use_stored()
            return link.STATUS_BAD_IMAGE
        if store:
            try:
                storage.write(self.spare, 0, storage.header(self.stored + 1, size, crc))
            finally:
                self.use_stored()
        return link.STATUS_OK if self.crc == crc else link.STATUS_FLASH

    def load(self, offset: int, data: memoryview) -> int:
        if offset + len(data) > link.IMAGE_BYTES or (offset | len(data)) % 4:
            return link.STATUS_MALFORMED
        if self.source == link.SOURCE_RAM:
            self.use_stored()
        if offset == 0:
            storage.erase(self.spare)
        storage.write(self.spare, storage.HEADER_BYTES + offset, data)
        return link.STATUS_OK

    # The host's commands

    def probe(self, restart: int, quiet_frames: int) -> bytes:
        """The processor never sleeps in a frame, so that and the latency are one figure."""
        now_us = self.time_us + ticks_diff(ticks_us(), self.clock) & 0xFFFFFFFF
        timing = struct.pack("<3I", now_us, self.worst_frame_us, self.worst_frame_us)
        timing += bytes(self.coils.native.edges) + bytes(self.implant_faults)
        if restart:
            self.worst_frame_us, self.implant_faults = 0, bytearray(link.IMPLANTS)
            self.coils.native.restart(quiet_frames)
        return timing

    def obey(self, kind: int, body: memoryview) -> tuple[int, int, bytes | bytearray]:
        status = link.STATUS_OK
        if len(body) < link.LEAST_BODY.get(kind, 0):
            status = link.STATUS_MALFORMED
        elif kind == link.TYPE_HELLO:
            board = (link.PROTOCOL, link.BOARD_ARMREST, link.MODEL_HASH)
            state = (self.faults, self.source, self.crc, self.frames)
            return link.TYPE_INFO, status, struct.pack("<7I", *(board + state))
        elif kind == link.TYPE_STREAM:
            self.streaming = any(body[:4])
        elif kind == link.TYPE_LOAD:
            status = self.load(struct.unpack_from("<I", body)[0], body[4:])
        elif kind == link.TYPE_ACTIVATE:
            status = self.activate(*struct.unpack_from("<3I", body))
        elif kind == link.TYPE_RESUME:
            self.use_stored()
        elif kind == link.TYPE_SENSE:
            self.tracker.restart()
            self.injecting = False
        elif kind == link.TYPE_INJECT:
            ready = self.injecting
            status = self.tracker.inject(body, self.pose) if ready else link.STATUS_NOT_READY
            if status == link.STATUS_OK:
                return link.TYPE_POSE, status, self.pose
        elif kind == link.TYPE_DRIFT:
            return link.TYPE_NUMBERS, status, self.tracker.drift(struct.unpack_from("<i", body)[0])
        elif kind == link.TYPE_PROBE:
            return link.TYPE_TIMING, status, self.probe(*struct.unpack_from("<2I", body))
        elif kind == link.TYPE_ECHO:
            return kind, status, bytes(body[: link.LEAST_BODY[kind]])
        else:
            status = link.STATUS_UNKNOWN
        return link.TYPE_DONE, status, b""

    def serve(self, port: Serial | Usb) -> int:
        """Returns how many bytes had come."""
        count, reader = port.read(self.chunk), port.reader
        at = count and reader.feed(self.chunk, 0, count)
        while at:
            self.host, self.host_seen, body = port, ticks_ms(), reader.body[: reader.size()]
            command = bytes(reader.header) + bytes(body)
            if command != self.last_command or command[0] == link.TYPE_HELLO:
                try:
                    kind, status, reply = self.obey(command[0], body)
                except OSError:
                    kind, status, reply = link.TYPE_DONE, link.STATUS_FLASH, b""
                tag = command[2] | command[3] << 8
                size = link.encode(kind, status, tag, reply, len(reply), self.wire)
                self.last_command, self.last_reply = command, bytes(self.wire_view[:size])
            port.write(self.last_reply)
            at = reader.feed(self.chunk, at, count)
        return count

    # A frame

    def collect(self) -> None:
        """Puts the raw readings of the answers that have come in `heard`."""
        count, answers = read_waiting(self.coils.telemetry, self.chunk), self.answers
        at, body = count and answers.feed(self.chunk, 0, count), answers.body
        while at:
            whole = answers.header[0] == link.TYPE_ANSWER and answers.size() >= link.ANSWER_BYTES
            k, own_faults = body[1] - 1, body[2]
            if whole and body[0] == self.frames & 255 and 0 <= k < link.IMPLANTS:
                self.implant_faults[k] |= own_faults
                self.faults |= own_faults and link.implant_faults(own_faults)
                sound = self.coils.pulsed and not own_faults
                self.heard[k] = bytes(body[4 : link.ANSWER_BYTES]) if sound else NOTHING
            at = answers.feed(self.chunk, at, count)

    def track(self, k: int, raw: bytes) -> None:
        message = self.message
        struct.pack_into("<3I", message, link.POSE_BYTES, self.sequence, self.time_us, k + 1)
        message[RAW_AT:] = raw
        elapsed_us = min(self.time_us - self.last_us[k] & 0xFFFFFFFF, 1_000_000)
        on_frame(k + 1, self.tracker.sense(k, elapsed_us, message), message)
        self.last_us[k], self.sequence = self.time_us, self.sequence + 1
        if self.streaming:
            size = link.encode(link.TYPE_FRAME, 0, 0, message, link.FRAME_BYTES, self.wire)
            self.host.write(self.wire_view[:size])

    def frame(self) -> None:
        """Each implant is tracked as soon as it has answered, while the later ones still answer."""
        coils, heard, patience = self.coils, self.heard, self.patience
        self.faults = self.faults & LATCHED or coils.pulse(self.frames)
        listen_until = ticks_add(ticks_us(), LISTEN_US)
        for k in range(link.IMPLANTS):
            if k == 0 and coils.receiver:
                heard[k] = NOTHING if self.faults else coils.receiver.readings()
            listening = True
            while heard[k] is None and listening:
                listening = ticks_diff(listen_until, ticks_us()) > 0
                self.collect()
            raw = heard[k]
            patience[k] = IMPLANT_PATIENCE if raw else max(patience[k] - 1, 0)
            if patience[k]:
                self.track(k, raw or NOTHING)
        for k in range(link.IMPLANTS):
            heard[k] = None
        self.frames += 1

    def tick(self) -> None:
        now = ticks_us()
        self.time_us, self.clock = self.time_us + ticks_diff(now, self.clock) & 0xFFFFFFFF, now
        if not self.injecting:
            self.frame()
            self.worst_frame_us = max(self.worst_frame_us, ticks_diff(ticks_us(), now))
        away_ms = ticks_diff(ticks_ms(), self.host_seen)
        if self.source == link.SOURCE_RAM and away_ms > HOST_PATIENCE_MS:
            self.use_stored()

    def run(self) -> None:
        """Frames start on the millisecond's interrupt, which also ends each sleep."""
        watchdog, due_ms = machine.WDT(timeout=8000), ticks_add(ticks_ms(), FRAME_MS)
        while True:
            watchdog.feed()
            late_ms = ticks_diff(ticks_ms(), due_ms)
            if late_ms >= 0 and ticks_diff(ticks_us(), self.clock) >= SHORTEST_PERIOD_US:
                due_ms = ticks_add(due_ms if late_ms < FRAME_MS else ticks_ms(), FRAME_MS)
                self.tick()
            received = self.serve(self.ports[0]) + self.serve(self.ports[1])
            if not received and ticks_diff(ticks_ms(), due_ms) < 0:
                machine.idle()


coils = Coils(Receiver() if LOCAL_RECEIVER else None)
try:
    Armrest(coils).run()
finally:  # on an exception, and on Ctrl-C
    coils.shut_down()
