"""Reaching the coordinator with a kit: the channel, the site's own key, and what a failure means."""

import logging
from dataclasses import replace
from typing import Any

import grpc
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from ...common.errors import InputError, RunError, VitalfedError
from ...protocol.link import certificates, framing
from ...protocol.link.kit import Kit
from ...protocol.link.link_pb2 import Clock, Hello, Pem

log = logging.getLogger(__name__)

_CERTIFY_SECONDS = 80
_CHECK_SECONDS = 15
_FINAL_CODES = (
    grpc.StatusCode.FAILED_PRECONDITION,
    grpc.StatusCode.ALREADY_EXISTS,
    grpc.StatusCode.PERMISSION_DENIED,
)
# gRPC reports a failed certificate check and an absent server alike, but for these words.
_CERTIFICATE_WORDS = ("certificate", "verification", "peer name")


class Dialler:
    """Knows where a kit's coordinator is.

    Args:
        server: `HOST:PORT` to dial in place of the kit's.
    """

    def __init__(self, kit: Kit, server: str | None = None) -> None:
        self.kit = kit
        self._certified_host, port = framing.split_address(kit.server)
        self._host, port = framing.split_address(server or kit.server, default_port=port)
        self.address = framing.join_address(self._host, port)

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
            ("grpc.enable_http_proxy", int(not framing.is_loopback(self._host))),
        ]
        return f"dns:///{self.address}", credentials, options

    def reload(self) -> bool:
        """Read the kit's file again, and say whether it has changed."""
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
        """The error in plain words if the coordinator or its certificate is at fault; else None."""
        details = error.details() or ""
        if error.code() in _FINAL_CODES:
            return RunError(f"The coordinator at {self.address} refused this agent: {details}.")
        if any(word in details.lower() for word in _CERTIFICATE_WORDS):
            return InputError(
                f"Refused: the certificate check between this kit and {self.address} failed. The kit is "
                "from another federation, the address is wrong, or a clock is off by more than a week."
            )
        return None
