"""Serve a live run, federation or ECG over HTTP. Nothing can be changed through it."""

import logging
import socket
import socketserver
import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, Protocol, runtime_checkable

from ...common.errors import InputError
from ...protocol.link.framing import is_loopback, join_address, split_address

log = logging.getLogger(__name__)

_DEFAULT = "127.0.0.1", 9444
_FAULTS_SHOWN = 50
_HTML = "text/html; charset=utf-8"
_TEXT = "text/plain; charset=utf-8"
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}


class Faults(logging.Handler):
    """Counts warnings, and keeps the latest."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.count = 0
        self.latest: deque[tuple[str, str]] = deque(maxlen=_FAULTS_SHOWN)

    def emit(self, record: logging.LogRecord) -> None:
        self.count += 1
        self.latest.appendleft((f"{datetime.now():%Y-%m-%d %H:%M:%S}", record.getMessage()))


class Shown(Protocol):
    """What is served at `/`, `/health` and `/metrics`."""

    faults: Faults

    def page(self) -> bytes: ...
    def health(self) -> tuple[bool, bytes]: ...
    def metrics(self) -> bytes: ...


@runtime_checkable
class HasSubpages(Protocol):
    """Shows further pages beside those three."""

    def subpage(self, route: str) -> bytes | None: ...


@contextmanager
def serving(
    run: Shown, address: str | None, *, usual_port: int | None = None, option: str = "--live"
) -> Iterator[str]:
    """Serve while the block runs, and give the page's URL.

    Args:
        address: `HOST:PORT`. By default port 9444 of this machine alone or, if that is taken, any port.
        usual_port: In place of 9444.
        option: The one that gave the address, for messages.
    """
    usual_port = usual_port or _DEFAULT[1]
    host, port = split_address(address, default_port=usual_port) if address else (_DEFAULT[0], usual_port)
    try:
        server = _Server(run, host, port)
    except OSError as error:
        if address:
            raise InputError(f"{option} {address}: {error.strerror}. Choose another address.") from error
        server = _Server(run, host, 0)
    if not is_loopback(host):
        what = "it, and the runs' reports" if isinstance(run, HasSubpages) else "it"
        log.warning("The live page has no password and no TLS: all who reach %s can read %s.", address, what)
    threading.Thread(target=server.serve_forever, args=(0.05,), name="live page", daemon=True).start()
    logger = logging.getLogger("vitalfed")
    logger.addHandler(run.faults)
    try:
        yield f"http://{join_address(host, server.server_address[1])}/"
    finally:
        logger.removeHandler(run.faults)
        server.shutdown()
        server.server_close()


class _Server(socketserver.ThreadingTCPServer):
    """`HTTPServer` would look up this machine's name, which can take seconds."""

    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"

    def __init__(self, run: Shown, host: str, port: int) -> None:
        self.run, self.is_local = run, is_loopback(host)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):
            log.exception("The live page failed.")


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        status, kind, body = self._answer()
        self.send_response(status)
        for name, value in (_HEADERS | {"Content-Type": kind, "Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def _answer(self) -> tuple[HTTPStatus, str, bytes]:
        if self.server.is_local and not self._names_this_machine():
            return HTTPStatus.FORBIDDEN, _TEXT, b"Open this page as localhost.\n"
        run = self.server.run
        match self.path.partition("?")[0]:
            case "/":
                return HTTPStatus.OK, _HTML, run.page()
            case "/health":
                well, body = run.health()
                return HTTPStatus.OK if well else HTTPStatus.SERVICE_UNAVAILABLE, "application/json", body
            case "/metrics":
                return HTTPStatus.OK, "text/plain; version=0.0.4; charset=utf-8", run.metrics()
            case route if isinstance(run, HasSubpages) and (page := run.subpage(route)) is not None:
                return HTTPStatus.OK, _HTML, page
        return HTTPStatus.NOT_FOUND, _TEXT, b"There is no such page. There are /, /health and /metrics.\n"

    def _names_this_machine(self) -> bool:
        """A web site could otherwise point its own name at 127.0.0.1, and read the page in a browser."""
        try:
            return is_loopback(split_address(self.headers.get("Host", "localhost"))[0])
        except InputError:
            return False

    def version_string(self) -> str:
        return "vitalfed"

    def log_message(self, format: str, *args: Any) -> None:
        """Requests are no news."""
