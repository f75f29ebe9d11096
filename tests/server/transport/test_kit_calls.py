import socket
import ssl
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import grpc
import pytest
from cryptography import x509

from vitalfed.server.federation import authority
from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.transport.kit_calls import ServerIdentity


@pytest.fixture
def federation(tmp_path):
    return Federation.create(tmp_path / "fed", "localhost")


@pytest.fixture
def shown(federation, tmp_path):
    """The certificate that Python's own TLS gets, and accepts, from a server that is never restarted."""
    kit = federation.invite("a", tmp_path / "a.kit")
    (tmp_path / "a.pem").write_text(kit.certificate + kit.key)
    context = ssl.create_default_context(cadata=kit.authority)
    context.load_cert_chain(tmp_path / "a.pem")
    context.set_alpn_protocols(["h2"])
    server = grpc.server(ThreadPoolExecutor(1))
    port = server.add_secure_port("127.0.0.1:0", ServerIdentity(federation).credentials())
    server.start()

    def shown():
        plain = socket.create_connection(("127.0.0.1", port), 30)
        with context.wrap_socket(plain, server_hostname="localhost") as link:
            return x509.load_der_x509_certificate(link.getpeercert(binary_form=True))

    yield shown
    server.stop(0).wait()


def shorten(federation, monkeypatch, days):
    with monkeypatch.context() as patch:
        patch.setattr(authority, "CERTIFICATE_LIFE", timedelta(days=days))
        return federation.renew()


def test_a_renewal_needs_no_restart(federation, shown, monkeypatch):
    assert shown() == shown()
    assert shorten(federation, monkeypatch, 100) == shown().not_valid_after_utc


@pytest.mark.parametrize("days", [20, -1])
def test_a_certificate_near_or_past_its_end_is_renewed_once(federation, shown, monkeypatch, days):
    shorten(federation, monkeypatch, days)
    assert (new := shown()).not_valid_after_utc > datetime.now(UTC) + timedelta(days=800)
    assert shown() == new == x509.load_pem_x509_certificate(federation.pem("coordinator.crt"))


def test_a_damaged_certificate_is_named_once_and_the_good_one_stays(federation, shown, caplog):
    before = shown()
    (federation.folder / "coordinator.crt").write_text("half a file")
    assert shown() == shown() == before
    assert caplog.text.count("coordinator.crt is damaged") == 1
