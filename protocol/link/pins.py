"""A site's pin: a name for it that the coordinator cannot forge.

The coordinator writes the kit and signs the certificates, and a renewal changes the certificate's key.
So the key behind a pin is made at the site and kept in a file of its own, beside the kit.
"""

import hashlib
import os
import re
import unicodedata
from pathlib import Path
from urllib.parse import quote, unquote

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from ...common.errors import InputError
from ...common.files import read_bytes, write_atomic
from . import certificates

_DIGITS = 32
_PIN = re.compile(rf"([^:]+):([0-9a-fA-F]{{{_DIGITS}}})")


def key_file(kit: Path) -> Path:
    """Where the key of this kit's pin is."""
    kit = kit.resolve()
    return kit.with_name(f"{kit.name}.pin-key")


def read_key(kit: Path) -> ec.EllipticCurvePrivateKey | None:
    """The key of this kit's pin, if one has been made."""
    if not (path := key_file(kit)).exists():
        return None
    try:
        return certificates.read_key(read_bytes(path))
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{path}: is damaged. Restore it from a backup, or delete it, run `vitalfed pin` and give the "
            "new pin to the other sites."
        ) from error


def make_key(kit: Path) -> ec.EllipticCurvePrivateKey:
    """Make the key. It belongs to the kit's owner, so that an agent can read one that root has made."""
    key, path, owner = certificates.new_key(), key_file(kit), kit.stat()
    write_atomic(path, certificates.key_pem(key).encode(), private=True)
    if os.name == "posix" and os.geteuid() == 0:
        os.chown(path, owner.st_uid, owner.st_gid)
    return key


def public_bytes(key: ec.EllipticCurvePrivateKey) -> bytes:
    """The public half, as it travels."""
    return key.public_key().public_bytes(
        serialization.Encoding.X962, serialization.PublicFormat.CompressedPoint
    )


def pin_of(site: str, public: bytes) -> str:
    """`NAME:HASH`, with nothing in it that a shell or a list of pins would split."""
    return f"{quote(site, safe='')}:{hashlib.sha256(public).hexdigest()[:_DIGITS]}"


def site_of(pin: str) -> str:
    """The name in a pin."""
    return unquote(pin.rpartition(":")[0])


def checked(pins: tuple[str, ...]) -> tuple[str, ...]:
    """The pins as `pin_of` spells them; `ValueError` if one is malformed or a site has two."""
    found: dict[str, str] = {}
    for text in pins:
        if not (match := _PIN.fullmatch(text.strip())) or not unquote(match[1]).isprintable():
            raise ValueError(
                f"{text!r} is not a pin, which is a name, a colon and {_DIGITS} hexadecimal digits. "
                "Ask that site for what `vitalfed pin KIT` prints"
            )
        site = unicodedata.normalize("NFC", unquote(match[1]))
        pin = f"{quote(site, safe='')}:{match[2].lower()}"
        if found.setdefault(site, pin) != pin:
            raise ValueError(f"{site} has two pins. Keep the one that `vitalfed pin KIT` prints there now")
    return tuple(found.values())
