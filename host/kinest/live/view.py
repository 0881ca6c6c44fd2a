"""Serves the live page on loopback. Each browser takes the latest state at its own pace."""

import json
import threading
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from typing import TypedDict

import numpy as np

from kinest.arrays import Floats
from kinest.errors import InputError
from kinest.live.feed import Sample
from kinest.live.guided import Step
from kinest.posture.records import Poses
from kinest.posture.rig import Rig
from kinest.posture.winding import outline, placement

FRAME_S, MOST_POINTS = 0.05, 400
EMPTY_BOX_M: list[list[float]] = [
    [0, 0, 0],
    [0.3, 0.3, 0.3],
]  # for when there is nothing to draw yet
PAGES = {
    "/": ("kinest.live", "view.html", "text/html"),
    "/view.js": ("kinest.live", "view.js", "text/javascript"),
    "/plotly.js": ("plotly", "package_data/plotly.min.js", "text/javascript"),
}
HEADERS = {
    # plotly's 3-D code builds functions from text, and sets styles inline.
    "Content-Security-Policy": "default-src 'none'; script-src 'self' 'unsafe-eval'; "
    "style-src 'unsafe-inline'; connect-src 'self'; img-src data: blob:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Wire(TypedDict):
    name: str
    wire: list[list[float]]


class Scene(TypedDict):
    """What stays still, in metres: the coils, and two corners of a box around everything."""

    title: str
    coils: list[Wire]
    box: list[list[float]]


def scene(title: str, rig: Rig | None, poses: Poses | None) -> Scene:
    coils: list[Wire] = []
    points: list[Floats] = [poses.position_m if poses else np.empty((0, 3))]
    if rig:
        points.append(np.array([rig.workspace.min_m, rig.workspace.max_m]))
        for coil in rig.coil:
            center_m, turn = placement(coil)
            wire = center_m + turn.apply(outline(coil))
            points.append(wire)
            coils.append(Wire(name=coil.name, wire=wire[:: len(wire) // MOST_POINTS + 1].tolist()))
    known = np.vstack(points)
    known = known[~np.isnan(known).any(axis=1)]
    box = [known.min(axis=0).tolist(), known.max(axis=0).tolist()] if len(known) else EMPTY_BOX_M
    return Scene(title=title, coils=coils, box=box)


class _Handler(BaseHTTPRequestHandler):
    server: "Viewer"
    timeout = 10

    def log_message(self, format: str, *args: object) -> None:
        """Requests are not worth a line each."""

    def _is_own(self) -> bool:
        """A foreign Host is a name rebound to loopback; the other two tell of another page."""
        hosts = [f"{name}:{self.server.server_port}" for name in ("127.0.0.1", "localhost")]
        host, site = self.headers.get("Host"), self.headers.get("Sec-Fetch-Site", "none")
        opened = self.path == "/" and self.headers.get("Sec-Fetch-Dest") == "document"
        own = self.headers.get("Origin") in (None, f"http://{host}")
        return host in hosts and own and (opened or site in ("none", "same-origin"))

    def _start(self, kind: str) -> None:
        self.send_response(HTTPStatus.OK)
        for name, value in {"Content-Type": f"{kind}; charset=utf-8", **HEADERS}.items():
            self.send_header(name, value)
        self.end_headers()

    def _event(self, name: str, value: object) -> None:
        text = json.dumps(value, default=np.ndarray.tolist)
        plain = json.loads(text, parse_constant=lambda _: None)  # JSON has no NaN
        self.wfile.write(f"event: {name}\ndata: {json.dumps(plain)}\n\n".encode())

    def _stream_events(self) -> None:
        self._start("text/event-stream")
        self._event("scene", self.server.scene)
        self.server.seen = True
        while not self.server.over.wait(FRAME_S):
            if (step := self.server.step) is not None:
                self._event("guide", vars(step))
            samples = list(self.server.latest.values())  # a copy, as another thread adds to it
            self._event("poses", [vars(sample) for sample in samples])

    def do_GET(self) -> None:
        with suppress(OSError):
            if not self._is_own():
                self.send_error(HTTPStatus.FORBIDDEN)
            elif self.path == "/events":
                self._stream_events()
            elif self.path in PAGES:
                package, name, kind = PAGES[self.path]
                self._start(kind)
                self.wfile.write(files(package).joinpath(name).read_bytes())
            else:
                self.send_error(HTTPStatus.NOT_FOUND)


class Viewer(ThreadingHTTPServer):
    """It holds no link to the board, so no request can reach one."""

    def __init__(self, still: Scene, port: int) -> None:
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise InputError(
                f"cannot serve on port {port}: {error.strerror}; give another --port"
            ) from None
        self.scene, self.seen = still, False
        self.latest: dict[str, Sample] = {}
        self.step: Step | None = None
        self.url, self.over = f"http://127.0.0.1:{self.server_port}/", threading.Event()
        threading.Thread(target=self.serve_forever, args=(FRAME_S,), daemon=True).start()

    def handle_error(self, request: object, client_address: object) -> None:
        """A browser that hangs up is no fault."""

    def send(self, sample: Sample | None) -> None:
        if sample:
            self.latest[sample.name] = sample

    def show(self, news: Step | Sample) -> None:
        """For a guided calibration."""
        if isinstance(news, Step):
            self.step = news
        else:
            self.send(news)

    def has_client(self) -> bool:
        return self.seen

    def close(self) -> None:
        self.over.set()
        self.shutdown()
        self.server_close()
