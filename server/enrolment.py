"""A federation's folder: its certificate authority, the coordinator's identity, and its invitations."""

import ipaddress
import secrets
import unicodedata
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from ..common.errors import InputError
from ..common.files import make_empty_folder, read_bytes, read_json, write_atomic, write_json
from ..common.kit import Kit
from ..common.link import join_address, split_address

_FORMAT = 1
_INDEX = "federation.json"
_AUTHORITY_LIFE = timedelta(days=3650)
_CERTIFICATE_LIFE = timedelta(days=825)
# A Raspberry Pi has no battery for its clock, so certificates start a while before they are made.
_CLOCK_SKEW = timedelta(days=7)
_MAX_NAME_BYTES = 64

Identity = tuple[x509.Certificate, ec.EllipticCurvePrivateKey]


class Federation:
    """The folder that `vitalfed init` makes."""

    def __init__(self, folder: Path) -> None:
        if not (folder / _INDEX).is_file():
            raise InputError(f"{folder}: not a federation. Make one with `vitalfed init DIR --host NAME`.")
        self.folder = folder
        index = read_json(folder / _INDEX, newest=_FORMAT)
        self.host, self.port = split_address(str(index.get("server")))

    @classmethod
    def create(cls, folder: Path, address: str) -> "Federation":
        """Make an authority, and a certificate for the coordinator at `HOST` or `HOST:PORT`."""
        host, port = split_address(address)
        alternative = _alternative_name(host)
        make_empty_folder(folder, private=True)
        authority = _issue(f"vitalfed federation {secrets.token_hex(8)}", None)
        coordinator = _issue("vitalfed coordinator", authority, server=alternative)
        for name, (certificate, key) in {"authority": authority, "coordinator": coordinator}.items():
            write_atomic(folder / f"{name}.key", _key_pem(key), private=True)
            write_atomic(folder / f"{name}.crt", certificate.public_bytes(serialization.Encoding.PEM))
        server = join_address(str(alternative.value), port)
        write_json(folder / _INDEX, {"format": _FORMAT, "server": server, "invitations": []})
        return cls(folder)

    def invite(self, site: str, out: Path) -> Kit:
        """Write a kit for `site`, and note its certificate's serial number in the federation."""
        site = _checked_name(site)
        if out.exists():
            raise InputError(f"{out}: already exists. Choose another name for the kit.")
        certificate, key = _issue(site, self._authority())
        kit = Kit(
            server=join_address(self.host, self.port),
            authority=self.pem("authority.crt").decode(),
            certificate=certificate.public_bytes(serialization.Encoding.PEM).decode(),
            key=_key_pem(key).decode(),
        )
        kit.save(out)
        index = read_json(self.folder / _INDEX, newest=_FORMAT)
        expires = certificate.not_valid_after_utc.isoformat()
        index["invitations"].append(
            {"site": site, "serial": f"{certificate.serial_number:x}", "expires": expires}
        )
        write_json(self.folder / _INDEX, index)
        return kit

    def sites(self) -> list[str]:
        """The names of all invited sites."""
        invitations = read_json(self.folder / _INDEX, newest=_FORMAT)["invitations"]
        return sorted({invitation["site"] for invitation in invitations})

    def pem(self, name: str) -> bytes:
        """The content of one of the federation's keys or certificates."""
        return read_bytes(self.folder / name)

    def _authority(self) -> Identity:
        try:
            key = serialization.load_pem_private_key(self.pem("authority.key"), password=None)
            certificate = x509.load_pem_x509_certificate(self.pem("authority.crt"))
            if not isinstance(key, ec.EllipticCurvePrivateKey):
                raise ValueError("not an elliptic-curve key")
        except ValueError as error:
            raise InputError(
                f"{self.folder}: authority.key or authority.crt is damaged. Restore it from a backup."
            ) from error
        return certificate, key


def _checked_name(site: str) -> str:
    site = unicodedata.normalize("NFC", site)
    if not site or site != site.strip() or not site.isprintable() or len(site.encode()) > _MAX_NAME_BYTES:
        raise InputError(
            f"{site!r} cannot name a site. Use up to {_MAX_NAME_BYTES} bytes of printable text "
            "with no space at either end."
        )
    return site


def _alternative_name(host: str) -> x509.GeneralName:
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


def _issue(name: str, authority: Identity | None, *, server: x509.GeneralName | None = None) -> Identity:
    """Make a key and a certificate: an authority's own, a coordinator's (`server`), or a site's.

    A site's certificate is good for clients only, so a site cannot pose as the coordinator.
    """
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    issuer, signer = (authority[0].subject, authority[1]) if authority else (subject, key)
    is_authority = authority is None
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
    builder = (
        x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - _CLOCK_SKEW)
        .not_valid_after(now + (_AUTHORITY_LIFE if is_authority else _CERTIFICATE_LIFE))
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False)
    )
    if not is_authority:
        role = ExtendedKeyUsageOID.SERVER_AUTH if server else ExtendedKeyUsageOID.CLIENT_AUTH
        builder = builder.add_extension(x509.ExtendedKeyUsage([role]), critical=False)
    if server:
        builder = builder.add_extension(x509.SubjectAlternativeName([server]), critical=False)
    return builder.sign(signer, hashes.SHA256()), key


def _key_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
