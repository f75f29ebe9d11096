"""Keys and certificates as PEM text, and what both ends read from them."""

from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import NameOID

# The organisational unit of a certificate that is good only for getting a real one.
INVITATION = "invitation"
# An invitation's certificate outlasts it by this much. Kits that were handed out rely on the value.
INVITATION_GRACE = timedelta(days=7)
_WARNING_PERIOD = timedelta(days=60)


def new_key() -> ec.EllipticCurvePrivateKey:
    """A fresh P-256 key."""
    return ec.generate_private_key(ec.SECP256R1())


def key_pem(key: ec.EllipticCurvePrivateKey) -> str:
    """A private key as text."""
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    ).decode()


def read_key(pem: bytes) -> ec.EllipticCurvePrivateKey:
    """The inverse of `key_pem`; `ValueError` for anything else."""
    key = serialization.load_pem_private_key(pem, password=None)
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise ValueError("not an elliptic-curve key")
    return key


def certificate_pem(certificate: x509.Certificate) -> str:
    """A certificate as text."""
    return certificate.public_bytes(serialization.Encoding.PEM).decode()


def site_name(certificate: x509.Certificate) -> str:
    """The site that a certificate stands for."""
    return str(certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)[0].value)


def serial(certificate: x509.Certificate) -> str:
    """What a federation's list knows a certificate by."""
    return f"{certificate.serial_number:x}"


def is_invitation(certificate: x509.Certificate) -> bool:
    """Whether it has yet to be exchanged for a real one."""
    units = certificate.subject.get_attributes_for_oid(NameOID.ORGANIZATIONAL_UNIT_NAME)
    return any(unit.value == INVITATION for unit in units)


def expiry(certificate: x509.Certificate) -> datetime:
    """When the coordinator stops accepting it."""
    return certificate.not_valid_after_utc - INVITATION_GRACE * is_invitation(certificate)


def expires_soon(end: datetime) -> bool:
    """Whether it is time to warn of an expiry, or to renew."""
    return end - datetime.now(UTC) < _WARNING_PERIOD
