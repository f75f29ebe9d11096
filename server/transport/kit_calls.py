"""Who each end of a call is, and the calls that are no part of a run: signing a key, and a check."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import grpc
from cryptography import x509

from ...common.errors import InputError, RefusalError
from ...protocol.link import certificates, framing
from ...protocol.link.link_pb2 import Clock, Hello, Pem
from ..federation.enrolment import Federation

log = logging.getLogger(__name__)

Call = grpc.aio.ServicerContext[Any, Any]
NO_LIST = "the coordinator cannot read its list of sites"
_RETRY_SECONDS = 3600


def caller(call: Call) -> tuple[str, str]:
    """The site and the serial number in the certificate that TLS has verified."""
    certificate = x509.load_pem_x509_certificate(next(iter(call.auth_context()["x509_pem_cert"])))
    return certificates.site_name(certificate), certificates.serial(certificate)


class ServerIdentity:
    """The coordinator's end of TLS, for a server that may stay up for longer than its certificate lasts.

    Each new connection is shown the certificate that is in the federation's folder then. One that is near
    its end is first renewed.
    """

    def __init__(self, federation: Federation) -> None:
        self._federation, self._lock = federation, threading.Lock()
        self._shown, self._next_try, self._fault = b"", 0.0, ""

    def credentials(self) -> grpc.ServerCredentials:
        """What a port is opened with. Only clients that the federation's authority has signed get in."""
        first = self._configuration(self._federation.pem("coordinator.crt"))
        # gRPC takes None for "no change", which its stubs leave out.
        newer: Any = self._newer
        return grpc.dynamic_ssl_server_credentials(first, newer, require_client_authentication=True)

    def _configuration(self, certificate: bytes) -> grpc.ServerCertificateConfiguration:
        pem = self._federation.pem
        pairs, authority = [(pem("coordinator.key"), certificate)], pem("authority.crt")
        self._shown = certificate
        return grpc.ssl_server_certificate_configuration(pairs, authority)

    def _newer(self) -> grpc.ServerCertificateConfiguration | None:
        """Runs on gRPC's threads before each handshake. None keeps the certificate in use."""
        with self._lock:
            try:
                stored = self._federation.pem("coordinator.crt")
                if _is_due(stored) and time.monotonic() >= self._next_try:
                    self._next_try = time.monotonic() + _RETRY_SECONDS
                    until = self._federation.renew()
                    log.info("The coordinator has renewed its certificate, until %s.", f"{until:%Y-%m-%d}")
                    stored = self._federation.pem("coordinator.crt")
                return None if stored == self._shown else self._configuration(stored)
            except (InputError, ValueError) as error:
                damaged = f"{self._federation.folder}: coordinator.crt is damaged. Restore it from a backup."
                if (fault := str(error) if isinstance(error, InputError) else damaged) != self._fault:
                    log.error("The coordinator keeps the certificate that it has. %s", fault)
                    self._fault = fault
                return None


def _is_due(pem: bytes) -> bool:
    certificate = x509.load_pem_x509_certificate(pem)
    from_a_fast_clock = certificate.not_valid_before_utc > datetime.now(UTC)
    return from_a_fast_clock or certificates.expires_soon(certificate.not_valid_after_utc)


class KitCalls:
    """Answers those calls.

    Args:
        refuse: Records that a site was refused, and why.
    """

    def __init__(self, federation: Federation, refuse: Callable[[str, str], None]) -> None:
        self._federation, self._refuse = federation, refuse

    def methods(self) -> dict[str, Any]:
        """gRPC's handlers, by name."""
        unary = grpc.unary_unary_rpc_method_handler
        return {
            framing.CERTIFY: unary(self._certify, Pem.FromString, Pem.SerializeToString),
            framing.CHECK: unary(self._check, Hello.FromString, Clock.SerializeToString),
        }

    async def require_protocol(self, site: str, hello: Hello, call: Call) -> None:
        """End the call unless both ends speak the same."""
        if hello.protocol != framing.PROTOCOL:
            reason = f"it speaks protocol {hello.protocol} and the coordinator {framing.PROTOCOL}"
            self._refuse(site, reason)
            await call.abort(grpc.StatusCode.FAILED_PRECONDITION, f"{reason}; upgrade the older one")

    async def _certify(self, request: Pem, call: Call) -> Pem:
        site, serial = caller(call)
        try:
            signed = await asyncio.to_thread(self._federation.certify, serial, request.text)
        except RefusalError as error:
            self._refuse(site, str(error))
            await call.abort(grpc.StatusCode.PERMISSION_DENIED, str(error))
        except InputError as error:
            log.error("%s", error)
            await call.abort(grpc.StatusCode.UNAVAILABLE, "the coordinator cannot sign keys now")
        return Pem(text=signed.encode())

    async def _check(self, hello: Hello, call: Call) -> Clock:
        site, serial = caller(call)
        await self.require_protocol(site, hello, call)
        try:
            reason = await asyncio.to_thread(self._federation.members.refusal, serial, invitations=True)
        except InputError as error:
            log.error("%s", error)
            await call.abort(grpc.StatusCode.UNAVAILABLE, NO_LIST)
        if reason:
            await call.abort(grpc.StatusCode.PERMISSION_DENIED, reason)
        return Clock(seconds=time.time())
