"""The kit: the one file that a site needs to join a federation."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature

from ...common.errors import InputError
from ...common.files import read_json, write_json
from . import certificates

_FORMAT = 1
_PARTS = ("server", "authority", "certificate", "key")


class EarlyClockError(InputError):
    """A kit is not yet valid, as on a machine that has just booted and has yet to learn the time."""


@dataclass(frozen=True)
class Kit:
    """A site's credentials, as PEM text, and where its coordinator is.

    A new kit is an invitation. The agent exchanges it for a certificate of its own key, in the same file.

    Attributes:
        server: The coordinator's `HOST:PORT`. Its certificate must name this host, wherever it is dialled.
        authority: The federation's certificate, the only one the site trusts.
        certificate: The site's certificate, whose common name is the site's name.
        key: The private key of that certificate.
        next_key: A key for which a certificate has been asked, kept in case the answer is lost.
    """

    path: Path
    server: str
    authority: str = field(repr=False)
    certificate: str = field(repr=False)
    key: str = field(repr=False)
    next_key: str | None = field(default=None, repr=False)

    @property
    def parsed(self) -> x509.Certificate:
        """The site's certificate."""
        return x509.load_pem_x509_certificate(self.certificate.encode())

    @property
    def site(self) -> str:
        """The site's name."""
        return certificates.site_name(self.parsed)

    @property
    def is_invitation(self) -> bool:
        """Whether the site has yet to make its own key."""
        return certificates.is_invitation(self.parsed)

    @property
    def expires(self) -> datetime:
        """When the coordinator stops accepting the kit."""
        return certificates.expiry(self.parsed)

    def save(self) -> None:
        """Write the kit so that only its owner can read it."""
        parts = {name: value for name in (*_PARTS, "next_key") if (value := getattr(self, name))}
        write_json(self.path.resolve(), {"format": _FORMAT, **parts}, private=True)

    @classmethod
    def load(cls, path: Path) -> "Kit":
        """Read a kit and check that its parts belong together and are valid by this machine's clock."""
        content = read_json(path, newest=_FORMAT)
        try:
            parts = {name: str(content[name]) for name in _PARTS}
            kit = cls(path, **parts, next_key=content.get("next_key"))
            certificate = kit.parsed
            certificate.verify_directly_issued_by(x509.load_pem_x509_certificate(kit.authority.encode()))
            if certificates.read_key(kit.key.encode()).public_key() != certificate.public_key():
                raise ValueError("the key is not the certificate's")
        except (KeyError, TypeError, ValueError, InvalidSignature) as error:
            raise InputError(
                f"{path}: not a whole kit: its key or a certificate is missing or does not match. "
                "Ask the coordinator for a new one (`vitalfed invite`)."
            ) from error
        now, start, end = datetime.now(UTC), certificate.not_valid_before_utc, certificate.not_valid_after_utc
        if not start <= now <= end:
            state = (
                f"expired on {kit.expires:%Y-%m-%d}" if now > end else f"is valid only from {start:%Y-%m-%d}"
            )
            raise (InputError if now > end else EarlyClockError)(
                f"{path}: {state}, if this machine's clock says {now:%Y-%m-%d} rightly. Set the clock or, "
                "if it is right, ask the coordinator for a new kit."
            )
        return kit
