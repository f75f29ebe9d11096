"""The way to a server, direct or through a proxy, and what stands in that way."""

import http.client
import socket
import ssl
from collections.abc import Iterable
from dataclasses import dataclass
from http import HTTPStatus

from cryptography import x509

from ...common.errors import InputError
from .framing import join_address
from .proxies import VARIABLE, Proxy, named_proxy, usual_proxy

_SIGN_INS = ("Basic", "Digest", "NTLM", "Negotiate", "Kerberos")
_PASSING = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
_LONGEST_QUOTE = 200
_CLOSED = (ssl.SSLEOFError, ssl.SSLSyscallError, ssl.SSLZeroReturnError)
# OpenSSL's reasons. Any other may come of a connection that was cut.
_NOT_TLS = ("wrong version number", "record layer failure", "packet length too long", "unknown protocol")
_TLS_REFUSALS = ("handshake failure", "protocol version", "access denied", "unrecognized name", "protocol")


class ObstacleError(OSError):
    """Why a server was not reached, and the mend.

    Attributes:
        lasting: Whether somebody must change something first, so that waiting is of no use.
    """

    def __init__(self, text: str, *, lasting: bool = False) -> None:
        super().__init__(text)
        self.lasting = lasting


@dataclass(frozen=True)
class Route:
    """An address, and the proxy through which it is dialled.

    Attributes:
        remark: Why no proxy is used, though one is set.
        doubt: Why the proxy in the environment cannot be used.
    """

    host: str
    port: int
    proxy: Proxy | None = None
    remark: str = ""
    doubt: str = ""

    @classmethod
    def choose(cls, host: str, port: int, option: str | None = None) -> "Route":
        """Follow `--proxy` and the environment. A variable may be meant for other programs."""
        if named := named_proxy(option):
            return cls(host, port, named[0], "" if named[0] else f"{named[1]} says off")
        try:
            return cls(host, port, *usual_proxy(host, port))
        except InputError as error:
            return cls(host, port, doubt=str(error))

    @property
    def address(self) -> str:
        """`HOST:PORT`."""
        return join_address(self.host, self.port)

    def __str__(self) -> str:
        if self.proxy:
            return f"through {self.proxy}, with{'' if self.proxy.authorization else 'out'} credentials"
        return f"directly, since {self.remark}" if self.remark else "directly, with no proxy"

    def open(self, seconds: float) -> socket.socket:
        """A connection on which TLS can begin.

        Raises:
            ObstacleError: There is none.
        """
        link = self.first_hop(seconds)
        try:
            if self.proxy:
                self._ask_for_tunnel(link, self.proxy)
        except BaseException:
            link.close()
            raise
        return link

    def refusal(self, status: int, challenges: Iterable[str] = ()) -> ObstacleError:
        """What a proxy's status means. Its own words are not quoted, for they may repeat the request."""
        opening = f"{self._the_proxy} answers {status}"
        if status == HTTPStatus.PROXY_AUTHENTICATION_REQUIRED:
            return ObstacleError(f"{opening}: {self._sign_in(challenges)}", lasting=True)
        if status == HTTPStatus.FORBIDDEN:
            return ObstacleError(
                f"{opening}: its rules forbid {self.address}. Ask IT to allow CONNECT to that host and "
                "port; many proxies allow only port 443.",
                lasting=True,
            )
        if status in _PASSING:
            return ObstacleError(f"{opening}: it is busy.")
        if status >= HTTPStatus.INTERNAL_SERVER_ERROR and status != HTTPStatus.NOT_IMPLEMENTED:
            return ObstacleError(
                f"{opening}: it cannot reach {self.address}. The server there is not running, or the "
                "proxy cannot resolve its name or pass the firewall."
            )
        return ObstacleError(
            f"{opening} in place of a tunnel to {self.address}. Ask IT for a proxy that allows CONNECT "
            "with no sign-in page.",
            lasting=True,
        )

    @property
    def _the_proxy(self) -> str:
        return f"T{str(self.proxy)[1:]}"

    def _sign_in(self, challenges: Iterable[str]) -> str:
        words = {part.strip().partition(" ")[0].lower() for own in challenges for part in own.split(",")}
        offered = [name for name in _SIGN_INS if name.lower() in words]
        if offered and "Basic" not in offered:
            return (
                f"it takes only {' or '.join(offered)} authentication, and vitalfed has only Basic. Ask IT "
                "to let this machine through without a sign-in, or name a local relay such as Px or Cntlm."
            )
        if self.proxy and self.proxy.authorization:
            return "it rejects the credentials. Check the user name and password; write a % in them as %25."
        return (
            "it wants credentials, and none are set. Put http://USER:PASSWORD@HOST:PORT in a file, and "
            f"name that file in {VARIABLE}."
        )

    def first_hop(self, seconds: float) -> socket.socket:
        """A connection to the proxy or, without one, to the server."""
        host, port = (self.proxy.host, self.proxy.port) if self.proxy else (self.host, self.port)
        try:
            return socket.create_connection((host, port), seconds)
        except (socket.gaierror, UnicodeError):
            cause = f"the name {host} is not resolved"
            mend = "Check its spelling and this machine's DNS, or name the proxy if there must be one."
        except ConnectionRefusedError:
            cause = "the connection is refused"
            mend = "The server is not running, listens on another port, or a firewall rejects the call."
        except TimeoutError:
            cause = "the connection timed out"
            mend = (
                "Its machine is off, or a firewall drops the call. Ask IT to allow outgoing TCP to that "
                "host and port, or name the proxy if there must be one."
            )
        except OSError as error:
            cause = (error.strerror or "it failed").lower()
            mend = f"Check this machine's network{', which needs IPv6 for this address' * (':' in host)}."
        if self.proxy:
            raise ObstacleError(f"{self._the_proxy} cannot be reached: {cause}. Check its address with IT.")
        raise ObstacleError(f"Nothing answers at {self.address}: {cause}. {mend}")

    def _ask_for_tunnel(self, link: socket.socket, proxy: Proxy) -> None:
        lines = [f"CONNECT {self.address} HTTP/1.0", f"Host: {self.address}"]
        lines += [f"Proxy-Authorization: {proxy.authorization}"] * bool(proxy.authorization)
        try:
            link.sendall("\r\n".join([*lines, "", ""]).encode())
            with http.client.HTTPResponse(link, method="CONNECT") as answer:
                answer.begin()
        except TimeoutError:
            raise ObstacleError(
                f"{self._the_proxy} timed out on the way to {self.address}. That machine is off, or a "
                "firewall behind the proxy drops the call."
            ) from None
        except OSError:
            raise ObstacleError(
                f"{self._the_proxy} hangs up without an answer. If that lasts, check that the port is an "
                "HTTP proxy's."
            ) from None
        except http.client.HTTPException:
            raise ObstacleError(
                f"{self._the_proxy} does not speak HTTP. Ask IT for the port of an HTTP proxy.", lasting=True
            ) from None
        if not HTTPStatus.OK <= answer.status < HTTPStatus.MULTIPLE_CHOICES:
            raise self.refusal(answer.status, answer.headers.get_all("Proxy-Authenticate", []))

    def certificate(self, name: str, seconds: float) -> x509.Certificate:
        """What the far end shows when asked for `name`. It is unverified, and good only for a message.

        The connection ends with the handshake: no certificate of ours and no data is sent on it.

        Raises:
            ObstacleError: It shows none.
        """
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        context.set_alpn_protocols(["h2", "http/1.1"])
        with self.open(seconds) as link:
            try:
                with context.wrap_socket(link, server_hostname=name) as secured:
                    return x509.load_der_x509_certificate(secured.getpeercert(binary_form=True) or b"")
            except (OSError, ValueError, x509.InvalidVersion) as error:
                raise self.failed_handshake(error) from None

    def failed_handshake(self, error: Exception) -> ObstacleError:
        """What it means that TLS did not come about on an open connection."""
        if isinstance(error, TimeoutError):
            return ObstacleError(
                f"{self.address} takes the connection, but TLS timed out. The server hangs, or a firewall "
                "drops TLS on that port."
            )
        is_tls_fault = isinstance(error, ssl.SSLError) or not isinstance(error, OSError)
        reason = (getattr(error, "reason", None) or "unreadable certificate").lower().replace("_", " ")
        if not is_tls_fault or isinstance(error, _CLOSED) or "eof" in reason:
            return ObstacleError(
                f"{self.address} takes the connection and closes it during TLS. A load balancer has no "
                "server behind it, or a firewall cuts TLS to that name."
            )
        if reason in _NOT_TLS:
            return ObstacleError(
                f"What answers at {self.address} is not TLS. The port is wrong, or a filter shows its own "
                "page there.",
                lasting=True,
            )
        return ObstacleError(
            f"{self.address} breaks off TLS ({reason}). Another service has that port, or a firewall or "
            "load balancer does not pass TLS through.",
            lasting=reason.endswith(_TLS_REFUSALS),
        )


def issuer_of(certificate: x509.Certificate) -> str:
    """Who a certificate says has signed it, fit to be printed."""
    try:
        return quote(certificate.issuer.rfc4514_string())
    except ValueError:
        return "an issuer whose name is unreadable"


def quote(text: str) -> str:
    """A stranger's words as one short line that cannot steer a terminal."""
    return '"' + "".join(char if char.isprintable() else "?" for char in text[:_LONGEST_QUOTE]) + '"'
