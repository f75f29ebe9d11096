"""Which HTTP proxy a connection goes through. No text made here holds a user name or a password."""

import ipaddress
import os
import re
from base64 import b64encode
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote_to_bytes

from ...common.errors import InputError
from .framing import is_loopback, join_address, split_address

VARIABLE = "VITALFED_PROXY"
OFF = "off"
# The first that is set decides, as in gRPC, and an empty one means no proxy.
_USUAL = ("grpc_proxy", "https_proxy", "HTTPS_PROXY", "http_proxy")
_FORM = "Write http://HOST:PORT or http://USER:PASSWORD@HOST:PORT."
_LARGEST_FILE = 8192


@dataclass(frozen=True)
class Proxy:
    """A proxy that is asked for a tunnel with CONNECT.

    Attributes:
        source: The option, variable or file that named it.
        authorization: The value of `Proxy-Authorization`, if there are credentials.
    """

    host: str
    port: int
    source: str
    authorization: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        return f"the proxy {join_address(self.host, self.port)} (from {self.source})"

    @classmethod
    def parse(cls, url: str, source: str) -> "Proxy":
        """Read `[http://][USER:PASSWORD@]HOST[:PORT]`. A password may hold anything, raw or as `%XX`."""
        rest = url.strip()
        if scheme := re.match(r"([A-Za-z][A-Za-z0-9+]{0,9})://", rest):
            kind, rest = scheme[1].lower(), rest[scheme.end() :]
        else:
            kind = "http"
        credentials, _, address = rest.rpartition("@")
        address, _, path = address.partition("/")
        if kind.startswith("pac") or re.search(r"\.(pac|dat)\b", path, re.IGNORECASE):
            raise InputError(
                f"{source} names a proxy script (PAC), which is not supported. Ask IT which proxy the "
                f"script gives. {_FORM}"
            )
        if kind != "http":
            raise InputError(
                f"{source} names a {kind}:// proxy, which is not supported. Ask IT for an HTTP proxy, "
                f"through which TLS still runs from end to end. {_FORM}"
            )
        host, port = "", 0
        # The error of `split_address` quotes its input, which may be a password that lacks its host.
        with suppress(InputError):
            host, port = split_address(address, default_port=80)
        if path or not port or (":" in host and not address.startswith("[")):
            raise InputError(f"{source} is not a proxy's address. {_FORM}")
        user, _, password = os.fsencode(credentials).partition(b":")
        pair = b64encode(unquote_to_bytes(user) + b":" + unquote_to_bytes(password)).decode()
        return cls(host, port, source, f"Basic {pair}" if credentials else None)


def named_proxy(option: str | None = None) -> tuple[Proxy | None, str] | None:
    """What `--proxy`, or else VITALFED_PROXY, asks for, and which of them did. None if neither is given."""
    text, source = (option, "--proxy") if option else (os.environ.get(VARIABLE), VARIABLE)
    if not text:
        return None
    if "://" not in text and "@" not in text and ("/" in text.rstrip("/") or _is_file(text)):
        text, source = _line_of(Path(text), source), text
    return None if text.strip().lower() == OFF else Proxy.parse(text, source), source


def usual_proxy(host: str, port: int) -> tuple[Proxy | None, str]:
    """The proxy that the usual variables give for this address or, if one is passed over, why.

    Raises:
        InputError: The variable that applies cannot be used.
    """
    name = next((name for name in _USUAL if name in os.environ), None)
    if name is None or not os.environ[name].strip():
        return None, ""
    if is_loopback(host):
        return None, f"{name} does not apply to this machine's own address"
    for exceptions in ("no_grpc_proxy",) if "no_grpc_proxy" in os.environ else ("no_proxy", "NO_PROXY"):
        if any(_covers(entry, host, port) for entry in re.findall(r"[^,\s]+", os.getenv(exceptions, ""))):
            return None, f"{exceptions} lists it"
    return Proxy.parse(os.environ[name], name), ""


def _covers(entry: str, host: str, port: int) -> bool:
    """An entry is `*`, a domain, an address or a network, with or without a port."""
    entry = entry.lower().removesuffix(f":{port}") if entry.count(":") == 1 or "]:" in entry else entry
    with suppress(ValueError):
        address = ipaddress.ip_address(host)
        with suppress(ValueError):
            return address in ipaddress.ip_network(entry.strip("[]"), strict=False)
        return entry == "*"
    domain = entry.lower().lstrip("*").strip(".")
    return entry == "*" or f".{host.lower().rstrip('.')}".endswith(f".{domain}")


def _is_file(text: str) -> bool:
    with suppress(OSError):
        return Path(text).is_file()
    return False


def _line_of(path: Path, source: str) -> str:
    try:
        with path.open("rb") as stream:
            data = stream.read(_LARGEST_FILE)
    except OSError as error:
        raise InputError(f"The file that {source} names cannot be read: {error.strerror}.") from None
    encoding = "utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    lines = [line.strip() for line in data.decode(encoding, "replace").split("\n")]
    lines = [line for line in lines if line and not line.startswith("#")]
    if len(lines) != 1:
        raise InputError(f"{path}: must hold one line, the proxy's address. {_FORM}")
    return lines[0]
