"""What a hospital puts between an agent and its coordinator, as mocks on loopback."""

import os
import select
import socket
import ssl
import struct
import threading
import time
from base64 import b64encode
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.x509.oid import NameOID

from vitalfed.protocol.link.certificates import certificate_pem, key_pem, new_key


def clear_proxies(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


class Listener:
    """Gives each connection to `handle`, in a thread."""

    def __init__(self, handle=None):
        self.handle, self.calls, self._open = handle or self.handle, 0, []
        self._socket = socket.create_server(("127.0.0.1", 0))
        self.port = self._socket.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._open.append(self._socket)
        self.cut()
        self._socket.close()

    def cut(self):
        for link in self._open:
            with suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with suppress(OSError):
            while link := self._socket.accept()[0]:
                self.calls += 1
                self._open.append(link)
                threading.Thread(target=self._serve, args=(link,), daemon=True).start()

    def _serve(self, link):
        with link, suppress(OSError, ValueError):
            self.handle(link)


def relay(near, far, idle=None):
    """Pass bytes both ways. True if it ended since none came for `idle` seconds."""
    while ready := select.select([near, far], [], [], idle)[0]:
        if not (data := ready[0].recv(1 << 16)):
            return False
        (far if ready[0] is near else near).sendall(data)
    return True


def swallow(link):
    while link.recv(1 << 16):
        pass


def answering(data):
    def handle(link):
        link.recv(1 << 16)
        link.sendall(data)
        swallow(link)

    return Listener(handle)


class ConnectProxy(Listener):
    """Whatever is asked for, its tunnels lead to `target`, a port on loopback."""

    def __init__(self, target=None, *, login=None, status=None, offers=("Basic",), host="127.0.0.1"):
        self.target, self.status, self.offers, self.asked = (host, target), status, offers, []
        self.token = login and b64encode(login.encode()).decode()
        super().__init__()

    def handle(self, link):
        head = b""
        while not head.endswith(b"\r\n\r\n"):
            if not (byte := link.recv(1)):
                return
            head += byte
        method, target, _ = head.decode().split(maxsplit=2)
        self.asked.append(target)
        is_known = not self.token or f"Proxy-Authorization: Basic {self.token}\r\n" in head.decode()
        if status := self.status or (None if is_known else 407):
            challenges = "".join(f'Proxy-Authenticate: {own} realm="a, b"\r\n' for own in self.offers)
            # Real error pages repeat the request, credentials included.
            link.sendall(f"HTTP/1.1 {status} {self.token}\r\n{challenges}\r\n".encode() + head)
            return
        with socket.create_connection(self.target) as far:
            if method == "CONNECT":
                link.sendall(b"HTTP/1.1 200 Connection established\r\n\r\n")
            else:
                far.sendall(head)
            relay(link, far)


class Balancer(Listener):
    """Forgets a link that is idle for `idle` seconds: with a reset, or by dropping its bytes from then on."""

    def __init__(self, target, *, idle, silently):
        self.target, self.idle, self.silently, self.drops = target, idle, silently, 0
        super().__init__()

    def handle(self, link):
        with socket.create_connection(("127.0.0.1", self.target)) as far:
            if not relay(link, far, self.idle):
                return
            self.drops += 1
            if self.silently:
                swallow(link)
            for end in (link, far):
                end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


class TlsEndpoint(Listener):
    """Shows `chain`, asks for a client's certificate from `clients`, and keeps all that it is given."""

    def __init__(self, folder, key, *chain, clients=None, answer=b""):
        path = folder / f"{time.monotonic_ns()}.pem"
        path.write_text(key_pem(key) + "".join(map(certificate_pem, chain)))
        self.context, self.given, self.answer = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), [], answer
        self.context.load_cert_chain(path)
        self.context.set_alpn_protocols(["h2"])
        if clients:
            self.context.verify_mode = ssl.CERT_OPTIONAL
            self.context.load_verify_locations(cadata=clients)
        super().__init__()

    def handle(self, link):
        with self.context.wrap_socket(link, server_side=True) as secured:
            self.given += filter(None, [secured.getpeercert(binary_form=True)])
            self.given += filter(None, [secured.recv(1 << 16)])
            secured.sendall(self.answer)


def certify(name, signer=None, *, host=None, days=(-1, 30)):
    """A key and its certificate: a server's if there is a `host`, else an authority's."""
    key, now = new_key(), datetime.now(UTC)
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    signing_key, issuer = (signer[0], signer[1].subject) if signer else (key, subject)
    builder = (
        x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now + timedelta(days[0]))
        .not_valid_after(now + timedelta(days[1]))
        .add_extension(x509.BasicConstraints(not host, None), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signing_key.public_key()), False)
    )
    if host:
        named = x509.IPAddress(ip_address(host)) if host[0].isdigit() else x509.DNSName(host)
        builder = builder.add_extension(x509.SubjectAlternativeName([named]), critical=False)
    else:
        builder = builder.add_extension(x509.KeyUsage(*[False] * 5, True, True, False, False), critical=True)
    return key, builder.sign(signing_key, hashes.SHA256())
