"""Open a web address, always with a verified certificate, and name what prevents it."""

import os
import ssl
from datetime import UTC, datetime
from http import HTTPStatus
from http.client import HTTPConnection, HTTPMessage, HTTPResponse
from typing import IO
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import (
    HTTPHandler,
    HTTPRedirectHandler,
    HTTPSHandler,
    ProxyHandler,
    Request,
    build_opener,
    getproxies,
    proxy_bypass,
)

from ...common.errors import InputError
from ...protocol.link.framing import is_loopback, join_address
from ...protocol.link.proxies import Proxy, named_proxy
from ...protocol.link.route import ObstacleError, Route, issuer_of

# OpenSSL's X509_V_ERR codes.
_UNKNOWN_ISSUER = (2, 20, 21)
_SELF_SIGNED = (18, 19)
_WRONG_NAME = (62, 64)
_NOT_YET_VALID, _EXPIRED = 9, 10
_TRUST_IT = "ask IT to exempt the address, or name their authority's certificate in SSL_CERT_FILE."


def open_url(request: Request, seconds: float) -> HTTPResponse:
    """The response, after redirects that keep TLS. Raises what `urlopen` does, or an `ObstacleError`."""
    opener = build_opener(ProxyHandler({}), _Plain, _Secure, _NoDowngrade)
    response: HTTPResponse = opener.open(request, None, seconds)
    return response


def _route(url: str) -> Route:
    """Through the proxy that is named for vitalfed, or else the one that any Python program would use."""
    try:
        parts = urlsplit(url)
        host = (parts.hostname or "").encode("idna").decode()
        port = parts.port or (443 if parts.scheme == "https" else 80)
    except ValueError:
        raise InputError(f"{url}: is not a web address.") from None
    if named := named_proxy():
        return Route(host, port, named[0])
    if not (setting := getproxies().get(parts.scheme)) or is_loopback(host) or proxy_bypass(parts.netloc):
        return Route(host, port)
    names = (f"{parts.scheme}_proxy", f"{parts.scheme.upper()}_PROXY")
    source = next((name for name in names if os.getenv(name) == setting), "the system's settings")
    # Python takes https:// to mean a plain proxy for HTTPS, and people's settings rely on that.
    return Route(host, port, Proxy.parse(setting.removeprefix("https://"), source))


class _Plain(HTTPHandler):
    def http_open(self, req: Request) -> HTTPResponse:
        route = _route(req.full_url)
        if not route.proxy:
            return super().http_open(req)

        class Connection(HTTPConnection):
            def connect(self) -> None:
                self.sock = route.first_hop(req.timeout or 0)

        req.set_proxy(join_address(route.proxy.host, route.proxy.port), "http")
        if route.proxy.authorization:
            req.add_unredirected_header("Proxy-Authorization", route.proxy.authorization)
        response = self.do_open(Connection, req)
        if response.status == HTTPStatus.PROXY_AUTHENTICATION_REQUIRED:
            with response:
                raise route.refusal(response.status, response.headers.get_all("Proxy-Authenticate", []))
        return response


class _Secure(HTTPSHandler):
    def https_open(self, req: Request) -> HTTPResponse:
        route = _route(req.full_url)

        class Connection(HTTPConnection):
            default_port = 443

            def connect(self) -> None:
                self.sock = _verified(route, req.timeout or 0)

        return self.do_open(Connection, req)


def _verified(route: Route, seconds: float) -> ssl.SSLSocket:
    with route.open(seconds) as link:
        try:
            return ssl.create_default_context().wrap_socket(link, server_hostname=route.host)
        except ssl.SSLCertVerificationError as error:
            raise ObstacleError(_certificate_fault(route, error, seconds), lasting=True) from None
        except OSError as error:
            raise route.failed_handshake(error) from None


def _certificate_fault(route: Route, error: ssl.SSLCertVerificationError, seconds: float) -> str:
    code, its, now = error.verify_code, f"The certificate of {route.host}", datetime.now(UTC)
    try:
        shown = route.certificate(route.host, seconds)
    except ObstacleError:
        return f"{its} cannot be verified: {error.verify_message}."
    if code in _UNKNOWN_ISSUER:
        return (
            f"{its} has an incomplete chain: its issuer, {issuer_of(shown)}, leads to no authority that "
            "this machine knows. If that is a public authority, the publisher has left out an intermediate "
            "certificate, which browsers fetch by themselves. If it is your network's TLS inspection, "
            f"{_TRUST_IT}"
        )
    if code in _SELF_SIGNED:
        return (
            f"{its} is self-signed, or rests on a self-signed authority that this machine does not know. "
            f"Its issuer is {issuer_of(shown)}. If that is your network's TLS inspection, {_TRUST_IT}"
        )
    if code in _WRONG_NAME:
        return f"{its} is for another host name. Check the address; a sign-in page may stand in its place."
    if code == _EXPIRED:
        end = shown.not_valid_after_utc
        what = f"expired on {end:%Y-%m-%d}" if end < now else "rests on one that has expired"
        return f"{its} {what}. If this machine's clock says {now:%Y-%m-%d} rightly, tell the publisher."
    if code == _NOT_YET_VALID:
        return f"{its} is not yet valid. This machine's clock says {now:%Y-%m-%d}: set it, if that is wrong."
    return f"{its} cannot be verified: {error.verify_message}."


class _NoDowngrade(HTTPRedirectHandler):
    def redirect_request(
        self, req: Request, fp: IO[bytes], code: int, msg: str, headers: HTTPMessage, newurl: str
    ) -> Request | None:
        if urlsplit(newurl).scheme not in ("https", req.type):
            raise HTTPError(req.full_url, code, "it redirects to an address without TLS", headers, fp)
        return super().redirect_request(req, fp, code, msg, headers, newurl)
