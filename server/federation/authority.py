"""Signs certificates: the authority's own, the coordinator's, the sites' and their invitations."""

import ipaddress
import secrets
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from ...common.errors import InputError
from ...protocol.link.certificates import INVITATION, INVITATION_GRACE, new_key

_AUTHORITY_LIFE = timedelta(days=3650)
CERTIFICATE_LIFE = timedelta(days=825)
# A Raspberry Pi has no battery for its clock, so certificates start a while before they are made.
_CLOCK_SKEW = timedelta(days=7)


@dataclass(frozen=True)
class Authority:
    """A federation's own certificate and key."""

    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def create(cls) -> "Authority":
        """A new one, with a name of its own."""
        key, name = new_key(), _name(f"vitalfed federation {secrets.token_hex(8)}")
        builder = _builder(name, key.public_key(), name, key, _AUTHORITY_LIFE, is_authority=True)
        return cls(builder.sign(key, hashes.SHA256()), key)

    def for_coordinator(self, host: str, key: ec.EllipticCurvePublicKey) -> x509.Certificate:
        """Good for a server at `host` only."""
        names = x509.SubjectAlternativeName([host_name(host)])
        builder = self._leaf(_name("vitalfed coordinator"), key, CERTIFICATE_LIFE, server=True)
        return builder.add_extension(names, critical=False).sign(self.key, hashes.SHA256())

    def for_site(self, site: str, key: ec.EllipticCurvePublicKey) -> x509.Certificate:
        """Good for a client only, so a site cannot pose as the coordinator."""
        return self._leaf(_name(site), key, CERTIFICATE_LIFE).sign(self.key, hashes.SHA256())

    def for_invitation(self, site: str, key: ec.EllipticCurvePublicKey, life: timedelta) -> x509.Certificate:
        """It outlasts `life`, so that the coordinator's clock decides, and a late site is told why."""
        return self._leaf(_name(site, INVITATION), key, life + INVITATION_GRACE).sign(
            self.key, hashes.SHA256()
        )

    def _leaf(
        self, name: x509.Name, key: ec.EllipticCurvePublicKey, life: timedelta, *, server: bool = False
    ) -> x509.CertificateBuilder:
        role = ExtendedKeyUsageOID.SERVER_AUTH if server else ExtendedKeyUsageOID.CLIENT_AUTH
        builder = _builder(name, key, self.certificate.subject, self.key, life, is_authority=False)
        return builder.add_extension(x509.ExtendedKeyUsage([role]), critical=False)


def host_name(host: str) -> x509.GeneralName:
    """A host name or address as a certificate holds it."""
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        pass
    try:
        if ":" not in host and "%" not in host:
            return x509.DNSName(host.encode("idna").decode())
    except UnicodeError:
        pass
    raise InputError(f"--host {host}: neither a host name nor an IP address.")


def _name(common: str, unit: str | None = None) -> x509.Name:
    units = [x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, unit)] if unit else []
    return x509.Name([*units, x509.NameAttribute(NameOID.COMMON_NAME, common)])


def _builder(
    name: x509.Name,
    key: ec.EllipticCurvePublicKey,
    issuer: x509.Name,
    signer: ec.EllipticCurvePrivateKey,
    life: timedelta,
    *,
    is_authority: bool,
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    usage = x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder(issuer, name, key, x509.random_serial_number())
        .not_valid_before(now - _CLOCK_SKEW)
        .not_valid_after(now + life)
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False)
    )
