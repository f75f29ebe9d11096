"""A federation's folder: its certificate authority, the coordinator's identity, and its members."""

import os
import shlex
import unicodedata
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec

from ...common import audit
from ...common.errors import InputError, RefusalError
from ...common.files import make_empty_folder, read_bytes, write_atomic
from ...common.settings import nearest
from ...protocol.link.certificates import certificate_pem, expires_soon, key_pem, new_key, read_key, serial
from ...protocol.link.framing import join_address, split_address
from ...protocol.link.kit import Kit
from .authority import Authority, host_name
from .members import INDEX, Credential, Index, Members

INVITATION_DAYS = 14
_MAX_NAME_BYTES = 64


class Federation:
    """The folder that `vitalfed init` makes. Every change to its members goes into its audit log."""

    def __init__(self, folder: Path) -> None:
        try:
            found = (folder / INDEX).is_file()
        except OSError as error:
            raise InputError(f"{folder}: cannot be read: {error.strerror}. Run this as its owner.") from error
        if not found:
            raise InputError(f"{folder}: not a federation. Make one with `vitalfed init DIR --host NAME`.")
        self.folder = folder
        self.members = Members(folder)
        self.host, self.port = split_address(self.members.server())

    @classmethod
    def create(cls, folder: Path, address: str) -> "Federation":
        """Make an authority, and a certificate for the coordinator at `HOST` or `HOST:PORT`."""
        host, port = split_address(address)
        server = join_address(str(host_name(host).value), port)
        make_empty_folder(folder, private=True)
        authority, key = Authority.create(), new_key()
        own = authority.for_coordinator(host, key.public_key())
        for name, (certificate, secret) in {
            "authority": (authority.certificate, authority.key),
            "coordinator": (own, key),
        }.items():
            write_atomic(folder / f"{name}.key", key_pem(secret).encode(), private=True)
            write_atomic(folder / f"{name}.crt", certificate_pem(certificate).encode())
        Members(folder).write(Index(server=server))
        audit.append(folder, [audit.entry("created", server=server)])
        return cls(folder)

    def invite(self, site: str, out: Path, *, days: float = INVITATION_DAYS) -> Kit:
        """Write a kit that `site` can use once, within `days`. It voids the site's unused invitations."""
        site = _checked_name(site)
        if os.path.lexists(out):
            raise InputError(f"{out}: already exists. Choose another name for the kit.")
        if not 0 < days <= 365:
            raise InputError(f"--days {days:g}: an invitation lasts more than 0 and up to 365 days.")
        key, life = new_key(), timedelta(days=days)
        certificate = self._authority().for_invitation(site, key.public_key(), life)
        server, authority = join_address(self.host, self.port), self.pem("authority.crt").decode()
        kit = Kit(out, server, authority, certificate_pem(certificate), key_pem(key))
        new = Credential(site=site, serial=serial(certificate), expires=kit.expires, invitation=True)
        kit.save()
        try:
            with self.members.transaction() as rows:
                unused = [own for own in rows.of_site(site) if own.invitation and not own.successor]
                rows.put([*_succeeded(unused, new), new])
        except InputError:
            out.unlink(missing_ok=True)
            raise
        self._note("invited", new)
        return kit

    def certify(self, presented: str, request: bytes) -> str:
        """Sign a site's own key, in exchange for the credential whose serial number it `presented`.

        The name comes from that credential, and all the site's earlier certificates end. A site that
        lost the answer may ask again for the same key.
        """
        key = _requested_key(request)
        name = x509.SubjectKeyIdentifier.from_public_key(key).digest.hex()
        with self.members.transaction() as rows:
            if (old := rows.get(presented)) is None:
                raise RefusalError("its kit is not on the federation's list")
            heir = rows.get(old.successor or "")
            if (fault := old.fault()) and not (heir and heir.key == name and not heir.fault()):
                raise RefusalError(fault)
            certificate = self._authority().for_site(old.site, key)
            new = Credential(
                site=old.site, serial=serial(certificate), expires=certificate.not_valid_after_utc, key=name
            )
            # A request that was given up on may be signed after its repeat, and must not end that one.
            earlier = [
                own
                for own in rows.of_site(old.site)
                if not (own.invitation or own.successor or own.key == name)
            ]
            rows.put([*_succeeded([old, *earlier], new), new])
        self._note("enrolled" if old.invitation else "renewed", new)
        return certificate_pem(certificate)

    def revoke(self, site: str) -> None:
        """End all of a site's invitations and certificates. A running coordinator cuts it off."""
        site = unicodedata.normalize("NFC", site)
        with self.members.transaction() as rows:
            if not (held := rows.of_site(site)):
                names = {own.site for own in rows.every()}
                hint = f" The nearest is '{nearest(site, names)}'." if names else ""
                raise InputError(f"{self.folder}: has no site '{site}'.{hint}")
            rows.put(own.model_copy(update={"revoked": True}) for own in held)
        audit.append(self.folder, [audit.entry("revoked", site=site)])

    def renew(self) -> datetime:
        """Give the coordinator a new certificate for its key, and return when that expires."""
        key = self._identity("coordinator")[1]
        certificate = self._authority().for_coordinator(self.host, key.public_key())
        write_atomic(self.folder / "coordinator.crt", certificate_pem(certificate).encode())
        audit.append(self.folder, [audit.entry("coordinator renewed", serial=serial(certificate))])
        return certificate.not_valid_after_utc

    def is_enrolled(self, site: str) -> bool:
        """Whether a site holds a good certificate for its own key."""
        return any(not (own.invitation or own.fault()) for own in self.members.of_site(site))

    def standing(self) -> dict[str, Credential]:
        """For each site by name: its certificate, else its open invitation, else the last it had."""
        ranked = sorted(
            self.members.credentials().values(), key=lambda own: (not own.fault(), not own.invitation)
        )
        return dict(sorted({own.site: own for own in ranked}.items()))

    def sites(self) -> list[str]:
        """The names of the sites that can connect."""
        return self.members.sites()

    def barred(self, sites: Iterable[str]) -> dict[str, str]:
        """Those of the sites that were members and can no longer connect, and why."""
        held = {site: self.members.of_site(site) for site in sorted(set(sites) - set(self.sites()))}
        return {site: fault for site, own in held.items() if own and (fault := own[-1].fault())}

    def warnings(self) -> list[str]:
        """What expires soon. Raises if the coordinator's own certificate is not valid now."""
        found, renew = [], f"Run `vitalfed renew {shlex.quote(str(self.folder))}`."
        for name, mend in (("authority", "Make a new federation."), ("coordinator", renew)):
            certificate, now = self._identity(name)[0], datetime.now(UTC)
            start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
            if not start <= now <= end:
                raise InputError(
                    f"{self.folder}: {name}.crt is valid from {start:%Y-%m-%d} to {end:%Y-%m-%d}, and this "
                    f"machine's clock says {now:%Y-%m-%d}. If the clock is right: {mend}"
                )
            if expires_soon(end):
                found.append(f"The {name}'s certificate expires on {end:%Y-%m-%d}. {mend}")
        for site, own in self.standing().items():
            if not own.revoked and (fault := own.fault()):
                found.append(f"{site} cannot connect: {fault}. Invite it again.")
            elif not own.revoked and not own.invitation and expires_soon(own.expires):
                found.append(
                    f"The kit of {site} expires on {own.expires:%Y-%m-%d}, unless it connects first."
                )
        return found

    def pem(self, name: str) -> bytes:
        """The content of one of the federation's keys or certificates."""
        return read_bytes(self.folder / name)

    def _note(self, event: str, own: Credential) -> None:
        facts = {"site": own.site, "serial": own.serial, "expires": own.expires.isoformat(timespec="seconds")}
        audit.append(self.folder, [audit.entry(event, **facts)])

    def _authority(self) -> Authority:
        return Authority(*self._identity("authority"))

    def _identity(self, name: str) -> tuple[x509.Certificate, ec.EllipticCurvePrivateKey]:
        try:
            return x509.load_pem_x509_certificate(self.pem(f"{name}.crt")), read_key(self.pem(f"{name}.key"))
        except ValueError as error:
            raise InputError(
                f"{self.folder}: {name}.key or {name}.crt is damaged. Restore it from a backup."
            ) from error


def _succeeded(credentials: list[Credential], heir: Credential) -> list[Credential]:
    return [own.model_copy(update={"successor": heir.serial}) for own in credentials]


def _requested_key(request: bytes) -> ec.EllipticCurvePublicKey:
    try:
        parsed = x509.load_pem_x509_csr(request)
        key = parsed.public_key()
        if parsed.is_signature_valid and isinstance(key, ec.EllipticCurvePublicKey) and key.key_size >= 256:
            return key
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        pass
    raise RefusalError("its request for a certificate is not valid")


def _checked_name(site: str) -> str:
    site = unicodedata.normalize("NFC", site)
    if not site or site != site.strip() or not site.isprintable() or len(site.encode()) > _MAX_NAME_BYTES:
        raise InputError(
            f"{site!r} cannot name a site. Use up to {_MAX_NAME_BYTES} bytes of printable text "
            "with no space at either end."
        )
    return site
