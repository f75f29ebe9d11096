"""Who is calling the coordinator, and the calls that are no part of a run: signing a key, and a check."""

import asyncio
import logging
import time
from collections.abc import Callable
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


def caller(call: Call) -> tuple[str, str]:
    """The site and the serial number in the certificate that TLS has verified."""
    certificate = x509.load_pem_x509_certificate(next(iter(call.auth_context()["x509_pem_cert"])))
    return certificates.site_name(certificate), certificates.serial(certificate)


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
            reason = self._federation.members.refusal(serial, invitations=True)
        except InputError:
            await call.abort(grpc.StatusCode.UNAVAILABLE, NO_LIST)
        if reason:
            await call.abort(grpc.StatusCode.PERMISSION_DENIED, reason)
        return Clock(seconds=time.time())
