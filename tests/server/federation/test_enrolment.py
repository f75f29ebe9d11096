import base64
import json
import os
import stat
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.verification import PolicyBuilder, Store
from hypothesis import given
from hypothesis import strategies as st

from vitalfed.common import InputError
from vitalfed.common.errors import RefusalError
from vitalfed.protocol.link import certificates
from vitalfed.protocol.link import kit as kit_module
from vitalfed.protocol.link.kit import Kit
from vitalfed.server.federation import authority as authority_module
from vitalfed.server.federation.enrolment import Federation


@pytest.fixture
def federation(tmp_path):
    return Federation.create(tmp_path / "fed", "hub.example:7000")


def test_keys_are_private_whatever_the_umask(tmp_path):
    before = os.umask(0)
    try:
        Federation.create(tmp_path / "fed", "localhost").invite("a", tmp_path / "a.kit")
    finally:
        os.umask(before)
    secret = [path for path in tmp_path.rglob("*") if path.is_file() and b"PRIVATE KEY" in path.read_bytes()]
    assert sorted(path.name for path in secret) == ["a.kit", "authority.key", "coordinator.key"]
    assert {stat.S_IMODE(path.stat().st_mode) for path in secret} == {0o600}


def test_the_coordinators_certificate_passes_an_independent_check_on_a_slow_clock(federation):
    authority, own = (
        x509.load_pem_x509_certificate(federation.pem(f"{n}.crt")) for n in ("authority", "coordinator")
    )
    policy = PolicyBuilder().store(Store([authority])).time(datetime.now(UTC) - timedelta(days=2))
    assert policy.build_server_verifier(x509.DNSName("hub.example")).verify(own, []) == [own, authority]


@pytest.mark.parametrize("name", ["St Mary's", "Zürich", "<script>", "../up", "007"])
def test_a_kit_names_its_site_and_coordinator(federation, tmp_path, name):
    federation.invite(name, tmp_path / "a.kit")
    kit = Kit.load(tmp_path / "a.kit")
    assert (kit.site, kit.server, federation.sites()) == (name, "hub.example:7000", [name])
    assert "PRIVATE" not in repr(kit)


@pytest.mark.parametrize("name", ["", " a", "a\nb", "\x1b[31m", "x" * 65])
def test_bad_names(federation, tmp_path, name):
    with pytest.raises(InputError, match="cannot name a site"):
        federation.invite(name, tmp_path / "a.kit")


def test_nothing_is_overwritten(federation, tmp_path):
    key = federation.pem("authority.key")
    federation.invite("a", tmp_path / "a.kit")
    with pytest.raises(InputError, match="already exists"):
        Federation.create(federation.folder, "localhost")
    with pytest.raises(InputError, match="already exists"):
        federation.invite("b", tmp_path / "a.kit")
    assert (federation.pem("authority.key"), Kit.load(tmp_path / "a.kit").site) == (key, "a")


@pytest.mark.parametrize("part", ["key", "certificate", "authority"])
def test_a_kit_with_a_missing_or_foreign_part_is_named(federation, tmp_path, part):
    path = tmp_path / "a.kit"
    federation.invite("a", path)
    foreign = Federation.create(tmp_path / "other", "localhost").invite("a", tmp_path / "b.kit")
    for value in ("", getattr(foreign, part)):
        path.write_text(json.dumps(json.loads(path.read_text()) | {part: value}))
        with pytest.raises(InputError, match=r"a\.kit: not a whole kit"):
            Kit.load(path)


def test_a_clock_that_is_far_off_is_named(federation, tmp_path, monkeypatch):
    class Stopped(datetime):
        @classmethod
        def now(cls, zone):
            return datetime(1970, 1, 2, tzinfo=zone)

    federation.invite("a", tmp_path / "a.kit")
    monkeypatch.setattr(kit_module, "datetime", Stopped)
    with pytest.raises(InputError, match="clock says 1970-01-02"):
        Kit.load(tmp_path / "a.kit")


def test_a_new_invitation_voids_the_unused_one_and_a_revoked_site_is_not_waited_for(federation, tmp_path):
    for number, site in enumerate("aab"):
        federation.invite(site, tmp_path / f"{number}.kit")
    federation.revoke("b")
    faults = [own.fault() for own in federation.members.credentials().values()]
    assert faults == [
        "its invitation has already been used, or a newer one was made",
        None,
        "it has been revoked",
    ]
    assert federation.sites() == ["a"]
    with pytest.raises(InputError, match=r"has no site 'A'\. The nearest is 'a'"):
        federation.revoke("A")


def test_the_coordinators_certificate_is_warned_of_and_renewed(federation, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(authority_module, "CERTIFICATE_LIFE", timedelta(days=20))
        federation.renew()
        assert "vitalfed renew" in federation.warnings()[0]
        patch.setattr(authority_module, "CERTIFICATE_LIFE", timedelta(days=-1))
        federation.renew()
        with pytest.raises(InputError, match=r"coordinator\.crt is valid from"):
            federation.warnings()
    federation.renew()
    assert federation.warnings() == []


@given(st.binary(max_size=80))
def test_a_request_that_is_no_signing_request_is_refused(tmp_path_factory, data):
    federation = Federation.create(tmp_path_factory.mktemp("fed"), "localhost")
    wrapped = (
        b"-----BEGIN CERTIFICATE REQUEST-----\n%s\n-----END CERTIFICATE REQUEST-----" % base64.b64encode(data)
    )
    with pytest.raises(RefusalError, match="not valid"):
        federation.certify("1", wrapped)


def test_a_request_that_is_signed_twice_ends_neither_certificate(federation, tmp_path):
    invitation = certificates.serial(federation.invite("a", tmp_path / "a.kit").parsed)
    request = x509.CertificateSigningRequestBuilder(x509.Name([])).sign(certificates.new_key(), SHA256())
    answers = [federation.certify(invitation, request.public_bytes(Encoding.PEM)) for _ in range(2)]
    serials = [certificates.serial(x509.load_pem_x509_certificate(own.encode())) for own in answers]
    assert [federation.members.refusal(serial) for serial in serials] == [None, None]
