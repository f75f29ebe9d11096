"""Reaching the coordinator with a kit: the channel, the site's own key, and what a failure means."""

import logging
import os
from contextlib import suppress
from dataclasses import replace
from typing import Any

import grpc
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from ...common.errors import InputError, RunError, VitalfedError
from ...protocol.link import certificates, framing
from ...protocol.link.kit import Kit
from ...protocol.link.link_pb2 import Clock, Hello, Pem
from ...protocol.link.route import ObstacleError, Route, quote
from .diagnosis import diagnose

log = logging.getLogger(__name__)

_CERTIFY_SECONDS = 80
_CHECK_SECONDS = 15
_FINAL_CODES = (
    grpc.StatusCode.FAILED_PRECONDITION,
    grpc.StatusCode.ALREADY_EXISTS,
    grpc.StatusCode.PERMISSION_DENIED,
)
_BROKEN_CODES = (
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.RESOURCE_EXHAUSTED,
    grpc.StatusCode.UNIMPLEMENTED,
    grpc.StatusCode.UNAUTHENTICATED,
)
# A cut link can have the codes UNKNOWN and INTERNAL too. These words of gRPC's mean that a program failed.
_BROKEN_WORDS = ("Unexpected <class", "Exception calling", "Exception iterating", "Exception deserializing")


class Dialler:
    """Knows where a kit's coordinator is.

    Args:
        server: `HOST:PORT` to dial in place of the kit's.
        proxy: A proxy's URL, a file that holds one, or `off`; by default, as the environment says.

    Attributes:
        route: The way to the coordinator.
    """

    def __init__(self, kit: Kit, server: str | None = None, *, proxy: str | None = None) -> None:
        self.kit, self._proxy = kit, proxy
        certified_host, port = framing.split_address(kit.server)
        host, port = framing.split_address(server or kit.server, default_port=port)
        self._certified_host, self.address = _ascii(certified_host), framing.join_address(host, port)
        self.route = Route.choose(_ascii(host), port, proxy)

    def channel(self) -> grpc.Channel:
        """A channel under mutual TLS, which trusts only the kit's authority."""
        return grpc.secure_channel(*self.channel_arguments())

    def channel_arguments(self) -> tuple[str, grpc.ChannelCredentials, list[tuple[str, Any]]]:
        """Its target, credentials and options."""
        credentials = grpc.ssl_channel_credentials(
            self.kit.authority.encode(), self.kit.key.encode(), self.kit.certificate.encode()
        )
        options: list[tuple[str, Any]] = [
            *framing.CHANNEL_OPTIONS,
            ("grpc.ssl_target_name_override", self._certified_host),
            ("grpc.use_local_subchannel_pool", 1),
            ("grpc.service_config_disable_resolution", 1),
            ("grpc.enable_retries", 0),
            # gRPC's own choice of a proxy misses HTTPS_PROXY, and logs a URL that it cannot parse.
            ("grpc.enable_http_proxy", 0),
        ]
        target = self.route.address
        if proxy := self.route.proxy:
            options.append(("grpc.http_connect_server", target))
            if proxy.authorization:
                # gRPC's traces print every option. It reads these variables at its first channel.
                os.environ.update(GRPC_VERBOSITY="NONE", GRPC_TRACE="")
                options.append(("grpc.http_connect_headers", f"Proxy-Authorization:{proxy.authorization}"))
            target = framing.join_address(proxy.host, proxy.port)
        return f"dns:///{target}", credentials, options

    def reload(self) -> bool:
        """Read the kit's file and the proxy's again, and say whether the kit has changed."""
        # While the proxy's file is being rewritten, the last route stays.
        with suppress(InputError):
            self.route = Route.choose(self.route.host, self.route.port, self._proxy)
        old, self.kit = self.kit, Kit.load(self.kit.path)
        return self.kit != old

    @property
    def needs_certificate(self) -> bool:
        """Whether the kit is an invitation, or is due for renewal."""
        kit = self.kit
        return bool(
            kit.is_invitation or kit.next_key or certificates.expires_soon(kit.parsed.not_valid_after_utc)
        )

    def certify(self) -> None:
        """Make a key, have the coordinator sign it, and store both in the kit. The key never leaves."""
        if not self.kit.next_key:
            asking = replace(self.kit, next_key=certificates.key_pem(certificates.new_key()))
            try:
                asking.save()
            except InputError as error:
                raise InputError(
                    f"{error} The agent keeps its key there: move it to where it may."
                ) from error
            self.kit = asking
        key = self.kit.next_key or ""
        request = x509.CertificateSigningRequestBuilder(x509.Name([])).sign(
            certificates.read_key(key.encode()), hashes.SHA256()
        )
        with self.channel() as channel:
            call = channel.unary_unary(
                f"/{framing.SERVICE}/{framing.CERTIFY}", Pem.SerializeToString, Pem.FromString
            )
            answer = call(Pem(text=request.public_bytes(serialization.Encoding.PEM)), _CERTIFY_SECONDS)
        self.kit = replace(self.kit, certificate=answer.text.decode(), key=key, next_key=None)
        self.kit.save()
        until = self.kit.parsed.not_valid_after_utc
        log.info("%s now holds this site's own key, certified until %s.", self.kit.path, f"{until:%Y-%m-%d}")

    def check(self) -> float:
        """The coordinator's time, if it would let this kit in. An invitation stays unused."""
        with self.channel() as channel:
            call = channel.unary_unary(
                f"/{framing.SERVICE}/{framing.CHECK}", Hello.SerializeToString, Clock.FromString
            )
            return float(call(Hello(protocol=framing.PROTOCOL), _CHECK_SECONDS).seconds)

    def verdict(self, error: grpc.RpcError) -> VitalfedError | None:
        """The error in plain words if waiting cannot help; else None."""
        if refusal := self.refusal(error):
            return refusal
        obstacle = self.obstacle()
        return InputError(str(obstacle)) if obstacle and obstacle.lasting else None

    def explain(self, error: grpc.RpcError) -> VitalfedError:
        """Any failed call in plain words."""
        if refusal := self.refusal(error):
            return refusal
        if not is_broken(error) and (obstacle := self.obstacle()):
            return (InputError if obstacle.lasting else RunError)(str(obstacle))
        return RunError(self.unexplained(error))

    def refusal(self, error: grpc.RpcError) -> RunError | None:
        """The coordinator's own reason, if it will not have this agent."""
        if error.code() not in _FINAL_CODES:
            return None
        return RunError(f"The coordinator at {self.address} refused this agent: {error.details()}.")

    def obstacle(self) -> ObstacleError | None:
        """Try the way to the coordinator, and say what stands in it."""
        found = diagnose(self.route, self._certified_host, self.kit.authority)
        if found and self.route.doubt:
            return ObstacleError(
                f"{found} It was dialled directly: {self.route.doubt}", lasting=found.lasting
            )
        return found

    def unexplained(self, error: grpc.RpcError) -> str:
        """What to say when the way is clear and a call fails all the same."""
        details = quote(error.details() or "")
        return (
            f"The coordinator at {self.address} is reached, but the call fails: {details}. "
            "Have its log, its clock and its release of vitalfed checked."
        )


def is_broken(error: grpc.RpcError) -> bool:
    """Whether a call arrived and one end could not make sense of it."""
    return error.code() in _BROKEN_CODES or (error.details() or "").startswith(_BROKEN_WORDS)


def _ascii(host: str) -> str:
    """A name as DNS and certificates hold it."""
    with suppress(UnicodeError):
        return host.encode("idna").decode()
    return host
