"""An OpenIGTLink server for 3D Slicer. pyigtl packs the messages; its own server would block."""

import socket
from contextlib import suppress

import numpy as np

from kinest.errors import InputError, require
from kinest.live.feed import Sample
from kinest.posture.frames import plain_name
from kinest.posture.records import rotation_of

MOST_CLIENTS, BACKLOG_BYTES = 16, 8192
LONGEST_STATUS = 1000
NAME_BYTES = 20 - len("Status")


class IgtlServer:
    def __init__(self, host: str, port: int) -> None:
        require("lab", "pyigtl")
        try:
            self._listener = socket.create_server((host, port))
        except OSError as error:
            raise InputError(
                f"cannot listen on {host}:{port}: {error.strerror}; choose another"
            ) from None
        self._listener.setblocking(False)
        self.port = self._listener.getsockname()[1]
        self._unsent: dict[socket.socket, bytes] = {}
        self._names: dict[str, str] = {}

    def _packed(self, sample: Sample) -> bytes:
        from pyigtl import StringMessage, TransformMessage

        name = plain_name(sample.name, self._names, NAME_BYTES)
        text = ": ".join(filter(None, (sample.status, sample.reason)))[:LONGEST_STATUS]
        packed: bytes = StringMessage(text, device_name=f"{name}Status").pack()
        if sample.valid:
            matrix = np.eye(4)
            matrix[:3, :3] = rotation_of(sample.quaternion).as_matrix()
            matrix[:3, 3] = 1e3 * sample.position_m
            packed += TransformMessage(matrix, device_name=f"{name}ToRig").pack()
        return packed

    def _serve(self, client: socket.socket, packed: bytes) -> None:
        """A client that has not taken the last message whole misses this one."""
        with suppress(BlockingIOError):
            if not client.recv(1 << 16):  # what a client says is dropped
                raise ConnectionError
        with suppress(BlockingIOError):
            if data := self._unsent[client] or packed:
                self._unsent[client] = data[client.send(data) :]

    def send(self, sample: Sample | None) -> None:
        with suppress(OSError):
            client = self._listener.accept()[0]
            if len(self._unsent) == MOST_CLIENTS:
                client.close()
            else:
                self._unsent[client] = b""
                client.setblocking(False)
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, BACKLOG_BYTES)
        packed = self._packed(sample) if sample and self._unsent else b""
        for client in list(self._unsent):
            try:
                self._serve(client, packed)
            except OSError:
                del self._unsent[client]
                client.close()

    def has_client(self) -> bool:
        return bool(self._unsent)

    def close(self) -> None:
        for each in (self._listener, *self._unsent):
            each.close()
