import os
import re
import socket
from dataclasses import replace
from datetime import timedelta

import pytest
from cryptography import x509

from harness import free_port, vitalfed
from network import ConnectProxy, Listener, TlsEndpoint, answering, certify, clear_proxies, swallow
from vitalfed.cli import terminal
from vitalfed.cli.federation import site_agent
from vitalfed.clients.agent import checks
from vitalfed.clients.agent.diagnosis import diagnose
from vitalfed.clients.agent.dialling import Dialler
from vitalfed.clients.agent.link import Agent
from vitalfed.common.errors import InputError, VitalfedError
from vitalfed.protocol.link.certificates import read_key
from vitalfed.protocol.link.route import Route
from vitalfed.server.federation import authority
from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.transport.grpc_grid import GrpcGrid


@pytest.fixture
def federation(tmp_path, monkeypatch):
    clear_proxies(monkeypatch)
    return Federation.create(tmp_path / "fed", "localhost")


@pytest.fixture
def kit(federation, tmp_path):
    return federation.invite("north", tmp_path / "north.kit")


def doctor_says(kit, server=None, proxy=None):
    found = {own.check: own for own in checks.check_link(kit.path, server, proxy=proxy)}
    assert found["connection"].level == "failed"
    return found["connection"].text


def assert_both_stop(kit, words, server=None, proxy=None):
    with pytest.raises(InputError, match=words) as caught:
        Agent(kit, print, server=server, proxy=proxy).serve()
    assert str(caught.value) in doctor_says(kit, server, proxy)
    return str(caught.value)


@pytest.mark.parametrize(
    ("behaviour", "login", "words"),
    [
        ({"login": "ann:a"}, "", "407: it wants credentials"),
        ({"login": "ann:a"}, "ann:b@", "407: it rejects the credentials"),
        ({"status": 407, "offers": ["Negotiate", "NTLM"]}, "ann:a@", "only NTLM or Negotiate .* Px"),
        ({"status": 403}, "", "403: its rules forbid localhost:9443"),
        ({"status": 302}, "", "302 in place of a tunnel"),
    ],
)
def test_a_proxy_that_bars_the_way_stops_the_agent_at_once(kit, behaviour, login, words):
    with ConnectProxy(**behaviour) as proxy:
        assert_both_stop(kit, rf"{proxy.address} \(from --proxy\).*{words}", proxy=login + proxy.address)
    assert proxy.calls <= 4


def test_what_may_pass_is_named_and_is_no_reason_to_stop(kit, monkeypatch):
    def check(words, server=None, proxy=None, *, slow=False):
        route = Dialler(kit, server, proxy=proxy).route
        found = diagnose(route, "localhost", kit.authority, seconds=0.1 if slow else 10)
        assert re.search(words, str(found)) and not found.lasting
        assert slow or str(found) in doctor_says(kit, server, proxy)

    check("No coordinator answers .* refused", f"127.0.0.1:{free_port()}")
    check("proxy .* cannot be reached: the connection is refused", proxy=f"127.0.0.1:{free_port()}")
    for status in (502, 503, 504):
        with ConnectProxy(status=status) as proxy:
            check(f"{status}: it cannot reach localhost:9443", proxy=proxy.address)
    with Listener(lambda link: None) as empty, Listener(swallow) as mute:
        check("load balancer has no server behind it", empty.address)
        check("hangs up", proxy=empty.address)
        check("TLS timed out", mute.address, slow=True)
        check("proxy .* timed out", proxy=mute.address, slow=True)
    for error, words in ((socket.gaierror, "localhost is not resolved"), (TimeoutError, "firewall drops")):

        def fail(*arguments, error=error):
            raise error

        monkeypatch.setattr(socket, "create_connection", fail)
        check(words, slow=True)


def test_another_service_on_the_port(kit):
    with answering(b"HTTP/1.1 400 Bad Request\r\n\r\n") as web, answering(b"SSH-2.0-x\r\n") as shell:
        assert_both_stop(kit, "is not TLS", web.address)
        assert_both_stop(kit, "does not speak HTTP", proxy=shell.address)


def test_inspection_is_named_with_its_issuer_and_is_given_nothing(kit, tmp_path):
    forged = certify("vitalfed coordinator", certify("Ward\x1b[2J\nfirewall"), host="localhost")
    with TlsEndpoint(tmp_path, *forged, clients=kit.authority) as box, ConnectProxy(box.port) as proxy:
        for way in ({"server": box.address}, {"proxy": proxy.address}):
            text = assert_both_stop(kit, 'issued by "CN=Ward.*firewall".* TLS inspection', **way)
            assert text.isprintable() and "clock" not in text and "kit" not in text
    assert box.calls and not box.given


def test_other_faults_of_a_certificate_are_not_called_inspection(kit, federation, tmp_path):
    ours = read_key(federation.pem("authority.key")), x509.load_pem_x509_certificate(kit.authority.encode())
    for signer, facts, words in (
        (ours, {"days": (-6, -2)}, "certificate expired on .*vitalfed renew"),
        (ours, {"host": "old.example"}, "certified as old.example, and this kit expects localhost"),
        (certify("vitalfed federation 0123"), {}, "another federation"),
    ):
        with TlsEndpoint(tmp_path, *certify("c", signer, **{"host": "localhost"} | facts)) as server:
            assert "inspection" not in assert_both_stop(kit, words, server.address)
    with TlsEndpoint(tmp_path, *certify("c", ours, host="localhost", days=(2, 9))) as server:
        assert re.search("valid only from .* clock is behind", doctor_says(kit, server.address))
        assert not Dialler(kit, server.address).obstacle().lasting


@pytest.mark.parametrize(("supervised", "codes"), [(False, (1, 2)), (True, (2, 1))])
def test_the_exit_codes_for_a_service(kit, federation, tmp_path, monkeypatch, supervised, codes):
    def code(kit):
        with pytest.raises(VitalfedError, match=r"revoked|valid only from") as caught:
            site_agent.agent(kit.path, tmp_path / "data", f"127.0.0.1:{grid.port}", supervised=supervised)
        return caught.value.exit_code

    (tmp_path / "data").mkdir()
    monkeypatch.setattr(terminal, "show_log", lambda timestamps: None)
    federation.revoke("north")
    monkeypatch.setattr(authority, "_CLOCK_SKEW", timedelta(days=-2))
    with GrpcGrid(federation, host="127.0.0.1", port=0) as grid:
        assert (code(kit), code(federation.invite("south", tmp_path / "south.kit"))) == codes


def test_an_unusable_variable_is_passed_over_and_named(kit):
    route = replace(Route("127.0.0.1", free_port()), doubt="https_proxy names a socks5:// proxy.")
    dialler = Dialler(kit)
    dialler.route = route
    assert re.search("refused.*dialled directly: https_proxy names", str(dialler.obstacle()))


def test_the_commands_take_upper_case_variables_and_never_show_credentials(tmp_path, monkeypatch, start):
    clear_proxies(monkeypatch)
    federation, secret = Federation.create(tmp_path / "fed", "fl.example"), "p@ss:/#ü 9"
    kit = federation.invite("north", tmp_path / "north.kit")
    (tmp_path / "data").mkdir()
    with (
        GrpcGrid(federation, host="127.0.0.1", port=0) as grid,
        ConnectProxy(grid.port, login=f"WARD\\ann:{secret}") as proxy,
    ):
        loud = {"GRPC_VERBOSITY": "debug", "GRPC_TRACE": "all"}
        env = os.environ | loud | {"HTTPS_PROXY": f"http://WARD%5Cann:{secret}@{proxy.address}"}
        agent = start("agent", kit.path, "--data", tmp_path / "data", "--state", tmp_path / "state", env=env)
        agent.wait_for("Connected to fl.example:9443 as north")
        proxy.status = 407
        proxy.cut()
        agent.wait_for("it rejects the credentials")
        renewal = vitalfed("renew", kit.path, code=2, env=env).stderr
    assert f"through the proxy {proxy.address} (from HTTPS_PROXY), with credentials" in agent.output
    assert "407" in renewal and set(proxy.asked) == {"fl.example:9443"}
    written = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()) + renewal.encode()
    assert not [own for own in (secret, proxy.token, "WARD%5C", "WARD\\") if own.encode() in written]
