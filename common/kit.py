"""The kit: the one file that a site needs to join a federation."""

from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import serialization
from cryptography.x509.oid import NameOID

from .errors import InputError
from .files import read_json, write_json

_FORMAT = 1


@dataclass(frozen=True)
class Kit:
    """A site's credentials, as PEM text, and where its coordinator is.

    Attributes:
        server: The coordinator's `HOST:PORT`. Its certificate must name this host, wherever it is dialled.
        authority: The federation's certificate, the only one the site trusts.
        certificate: The site's certificate, whose common name is the site's name.
        key: The site's private key.
    """

    server: str
    authority: str
    certificate: str
    key: str

    def __repr__(self) -> str:
        return f"Kit(server={self.server!r})"

    @property
    def site(self) -> str:
        """The site's name."""
        return site_name(self.certificate.encode())

    def save(self, path: Path) -> None:
        """Write the kit so that only its owner can read it."""
        write_json(path, {"format": _FORMAT, **asdict(self)}, private=True)

    @classmethod
    def load(cls, path: Path) -> "Kit":
        """Read a kit and check that its parts belong together and are valid by this machine's clock."""
        content = read_json(path, newest=_FORMAT)
        try:
            kit = cls(*(str(content[name]) for name in ("server", "authority", "certificate", "key")))
            certificate = x509.load_pem_x509_certificate(kit.certificate.encode())
            certificate.verify_directly_issued_by(x509.load_pem_x509_certificate(kit.authority.encode()))
            key = serialization.load_pem_private_key(kit.key.encode(), password=None)
            if key.public_key() != certificate.public_key():
                raise ValueError("the key is not the certificate's")
        except (KeyError, TypeError, ValueError, InvalidSignature) as error:
            raise InputError(
                f"{path}: not a whole kit: its key or a certificate is missing or does not match. "
                "Ask the coordinator for a new one (`vitalfed invite`)."
            ) from error
        now, start, end = datetime.now(UTC), certificate.not_valid_before_utc, certificate.not_valid_after_utc
        if not start <= now <= end:
            raise InputError(
                f"{path}: valid from {start:%Y-%m-%d} to {end:%Y-%m-%d}, but this machine's clock says "
                f"{now:%Y-%m-%d}. Set the clock or, if it is right, ask the coordinator for a new kit."
            )
        return kit


def site_name(certificate: bytes) -> str:
    """The site that a PEM certificate stands for."""
    subject = x509.load_pem_x509_certificate(certificate).subject
    return str(subject.get_attributes_for_oid(NameOID.COMMON_NAME)[0].value)
