from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding

from vitalfed.cli import members
from vitalfed.clients.agent.checks import _judge_kit
from vitalfed.common import InputError
from vitalfed.protocol.link import certificates
from vitalfed.protocol.link.kit import Kit
from vitalfed.server.federation.enrolment import Federation


@pytest.fixture
def folder(tmp_path):
    return Federation.create(tmp_path / "fed", "localhost").folder


@pytest.mark.parametrize("days", [14, 0.5, 365])
def test_invite_sites_and_doctor_give_one_date(folder, tmp_path, capsys, days):
    members.invite(folder, "a", tmp_path / "a.kit", days)
    members.sites(folder)
    kit = Kit.load(tmp_path / "a.kit")
    assert abs(datetime.now(UTC) + timedelta(days=days) - kit.expires) < timedelta(minutes=1)
    assert (capsys.readouterr().out + str(_judge_kit(kit))).count(f"until {kit.expires:%Y-%m-%d}") == 3
    # As in the kits of the first release, which are read by the same rule.
    assert kit.parsed.not_valid_after_utc - kit.expires == timedelta(days=7)


def test_inviting_an_enrolled_site_says_what_becomes_of_its_kit(folder, tmp_path, capsys):
    members.invite(folder, "a", tmp_path / "a.kit")
    assert capsys.readouterr().err == ""
    request = x509.CertificateSigningRequestBuilder(x509.Name([])).sign(certificates.new_key(), SHA256())
    serial = certificates.serial(Kit.load(tmp_path / "a.kit").parsed)
    Federation(folder).certify(serial, request.public_bytes(Encoding.PEM))
    members.invite(folder, "a", tmp_path / "b.kit")
    assert "present kit ends when this one is used" in capsys.readouterr().err


def test_an_empty_list_and_an_idle_flag_are_explained(folder, capsys):
    members.sites(folder)
    members.renew(folder, "elsewhere:1")
    said = capsys.readouterr().err
    assert "No site has been invited" in said
    assert "--server has no effect" in said


@pytest.mark.parametrize(("host", "warned"), [("0.0.0.0", True), ("[::]:9", True), ("hub.example", False)])
def test_an_address_that_nobody_can_dial_is_warned_of(tmp_path, capsys, host, warned):
    members.init(tmp_path / "fed", host)
    assert ("no other machine can dial" in capsys.readouterr().err) == warned


def test_a_name_that_is_no_text_is_no_site(folder):
    with pytest.raises(InputError, match="has no site"):
        members.revoke(folder, "Z\udcfcrich")
