"""How one site proves to another, through the coordinator, that some bytes are its own."""

from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID
from pydantic import BaseModel, ConfigDict

from . import certificates, pins
from .kit import Kit

# The certificate's key also signs TLS handshakes, none of which starts like this.
_PURPOSE = b"vitalfed site signature\0"
_SCHEME = ec.ECDSA(hashes.SHA256())
_MALFORMED = (ValueError, TypeError, IndexError, UnsupportedAlgorithm, x509.InvalidVersion)


class SignatureError(Exception):
    """A proof does not hold. The message says why, and can follow "the keys of NAME"."""


@dataclass(frozen=True)
class Signer:
    """Who made a proof.

    Attributes:
        key: The public key of its certificate.
        pin: None if it has made none.
    """

    site: str
    key: bytes
    pin: str | None


class _Proof(BaseModel):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    certificate: bytes
    signature: bytes
    pin_key: bytes = b""
    pin_signature: bytes = b""


def prove(kit: Kit, data: bytes) -> tuple[bytes, str | None]:
    """A proof by the certificate's key and, if the site has a pin, by that too; and the pin."""
    proof = _Proof(
        certificate=kit.parsed.public_bytes(serialization.Encoding.DER),
        signature=certificates.read_key(kit.key.encode()).sign(_PURPOSE + data, _SCHEME),
    )
    if key := pins.read_key(kit.path):
        proof.pin_key, proof.pin_signature = pins.public_bytes(key), key.sign(_PURPOSE + data, _SCHEME)
    return proof.model_dump_json().encode(), pins.pin_of(kit.site, proof.pin_key) if key else None


def verify(proof: bytes, data: bytes, *, authority: str) -> Signer:
    """Who signed `data`, with a site's certificate from this authority. Raises `SignatureError`."""
    try:
        parts = _Proof.model_validate_json(proof)
        site, key, end = _certified(parts.certificate, authority)
        key.verify(parts.signature, _PURPOSE + data, _SCHEME)
        if parts.pin_key:
            own = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), parts.pin_key)
            own.verify(parts.pin_signature, _PURPOSE + data, _SCHEME)
    except InvalidSignature as error:
        raise SignatureError("were not signed for this sum, run and request") from error
    except _MALFORMED as error:
        raise SignatureError("have a signature that cannot be read") from error
    if end < datetime.now(UTC):
        raise SignatureError("have a certificate that has expired, by this site's clock")
    point = key.public_bytes(serialization.Encoding.X962, serialization.PublicFormat.CompressedPoint)
    return Signer(site, point, pins.pin_of(site, parts.pin_key) if parts.pin_key else None)


@lru_cache(maxsize=2048)
def _certified(encoded: bytes, authority: str) -> tuple[str, ec.EllipticCurvePublicKey, datetime]:
    certificate = x509.load_der_x509_certificate(encoded)
    try:
        certificate.verify_directly_issued_by(x509.load_pem_x509_certificate(authority.encode()))
    except (ValueError, InvalidSignature) as error:
        raise SignatureError("have a certificate from outside the federation") from error
    key, client = certificate.public_key(), x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH])
    if (
        not isinstance(key, ec.EllipticCurvePublicKey)
        or certificates.is_invitation(certificate)
        or client not in [extension.value for extension in certificate.extensions]
    ):
        raise SignatureError("have a certificate that is not an enrolled site's")
    return certificates.site_name(certificate), key, certificate.not_valid_after_utc
