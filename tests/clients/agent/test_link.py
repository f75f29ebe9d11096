import logging
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import timedelta
from functools import partial

import grpc
import numpy as np
import pytest
from flwr.app import Error, Message, RecordDict

from harness import free_port, wait_until
from network import Balancer, ConnectProxy, clear_proxies
from vitalfed.cli import members
from vitalfed.clients.agent import checks, link
from vitalfed.clients.agent.audit import SiteAudit
from vitalfed.clients.agent.dialling import Dialler
from vitalfed.common.errors import InputError, RunError
from vitalfed.protocol import flower
from vitalfed.protocol.array_records import to_record
from vitalfed.protocol.link import certificates, framing
from vitalfed.protocol.link.kit import Kit
from vitalfed.protocol.link.link_pb2 import Frame, Welcome
from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.transport.grpc_grid import GrpcGrid


def echo(message):
    return Message(message.content, reply_to=message)


class Scene(ExitStack):
    """A federation with one site, whose agents run in threads."""

    def __init__(self, folder):
        super().__init__()
        self.federation = Federation.create(folder / "fed", "localhost")
        self.kit = self.federation.invite("north", folder / "north.kit")
        self.threads = self.enter_context(ThreadPoolExecutor())

    def grid(self, port=0):
        return GrpcGrid(self.federation, host="127.0.0.1", port=port)

    def agent(self, server, answer=echo, *, once=False, **options):
        agent = link.Agent(Kit.load(self.kit.path), answer, server=server, **options)
        self.callback(agent.stop)
        return self.threads.submit(agent.serve, once=once)


@pytest.fixture
def scene(tmp_path, monkeypatch, caplog):
    clear_proxies(monkeypatch)
    monkeypatch.setattr(link, "_FIRST_PAUSE", 0.02)
    caplog.set_level(logging.INFO, "vitalfed")
    flower.become_coordinator(1)
    with Scene(tmp_path) as scene:
        yield scene


def ask(grid, content=None):
    (node,) = wait_until(grid.get_node_ids, 30)
    (reply,) = grid.send_and_receive([Message(content or RecordDict(), node, "query")], timeout=30)
    return reply


def keep_alive(monkeypatch, milliseconds):
    quick = {
        "grpc.keepalive_time_ms": milliseconds,
        "grpc.keepalive_timeout_ms": 1000,
        "grpc.http2.ping_timeout_ms": 1000,
        "grpc.http2.min_ping_interval_without_data_ms": milliseconds // 4,
    }
    monkeypatch.setattr(framing, "CHANNEL_OPTIONS", tuple((dict(framing.CHANNEL_OPTIONS) | quick).items()))


def test_keep_alives_hold_an_idle_link_through_a_load_balancer(scene, monkeypatch):
    keep_alive(monkeypatch, 100)
    with scene.grid() as grid, Balancer(grid.port, idle=1.2, silently=True) as balancer:
        scene.agent(balancer.address)
        wait_until(grid.get_node_ids, 30)
        calls = balancer.calls
        time.sleep(2)
        assert ask(grid).has_content()
        assert (balancer.drops, balancer.calls) == (0, calls)


@pytest.mark.parametrize("silently", [False, True], ids=["reset", "silence"])
def test_an_agent_comes_back_when_a_load_balancer_drops_it(scene, monkeypatch, caplog, silently):
    keep_alive(monkeypatch, 1000)
    with scene.grid() as grid, Balancer(grid.port, idle=0.4, silently=silently) as balancer:
        serving = scene.agent(balancer.address)
        wait_until(lambda: "The link was lost" in caplog.text, 30)
        balancer.idle = None
        assert ask(grid).has_content()
        assert balancer.drops and not serving.done()


def test_a_federation_on_ipv6_loopback(tmp_path, monkeypatch, start):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6")
    clear_proxies(monkeypatch)
    port, kit, table = free_port(), tmp_path / "north.kit", tmp_path / "patients.csv"
    members.init(tmp_path / "fed", host=f"[::1]:{port}")
    members.invite(tmp_path / "fed", "north", out=kit)
    rows = "".join(f"{30 + n % 47},{20 + n % 13},{n % 2}\n" for n in range(200))
    table.write_text(f"age,bmi,label\n{rows}")
    arguments = ("tabular", "--out", tmp_path / "run", "--set", "model=logistic", "--live", "off")
    server = start("server", tmp_path / "fed", *arguments)
    server.wait_for("Listening")
    with ConnectProxy(port, host="::1") as proxy:
        for way in (None, proxy.address):
            assert {own.level for own in checks.check_link(kit, None, proxy=way)} == {"ok"}
    assert proxy.asked == [f"[::1]:{port}"]
    assert Dialler(Kit.load(kit)).obstacle() is None
    output = start("agent", kit, "--data", table, "--once").finish()
    assert f"Connected to [::1]:{port}" in output and "The run is complete." in output
    server.finish()


def test_a_waiting_agent_says_each_new_cause_and_repeats_it(scene, monkeypatch, caplog):
    with scene.grid() as grid, ConnectProxy(grid.port, status=502) as proxy:
        scene.agent("localhost", proxy=proxy.address)
        wait_until(lambda: proxy.calls > 4, 30)
        assert caplog.text.count("answers 502") == 1
        monkeypatch.setattr(link, "_REMINDER_SECONDS", 0)
        monkeypatch.setattr(link, "_DIAGNOSIS_SECONDS", 0)
        wait_until(lambda: caplog.text.count("answers 502") > 1, 30)
        proxy.status = 504
        wait_until(lambda: "answers 504" in caplog.text, 30)
        proxy.status = None
        assert ask(grid).has_content()


def test_a_connected_agent_takes_a_new_password_but_gives_up_at_last(scene, tmp_path, monkeypatch, caplog):
    with scene.grid() as grid, ConnectProxy(grid.port, login="ann:old") as proxy:
        (file := tmp_path / "proxy").write_text(f"ann:old@{proxy.address}")
        serving = scene.agent("localhost", proxy=str(file))
        wait_until(lambda: "Connected to" in caplog.text, 30)
        proxy.token = "YW5uOm5ldw=="
        proxy.cut()
        wait_until(lambda: "rejects the credentials" in caplog.text, 30)
        file.write_text(f"ann:new@{proxy.address}")
        assert ask(grid).has_content()
        monkeypatch.setattr(link, "_PATIENCE_SECONDS", 0.05)
        proxy.status = 403
        proxy.cut()
        with pytest.raises(InputError, match="403"):
            serving.result(30)


def test_what_cannot_be_read_or_sent_is_declined_on_the_same_link(scene, tmp_path, monkeypatch, caplog):
    def answer(request):
        reply = echo(request)
        if "odd" in request.content:
            reply.content["odd"]["w"].shape = ("not a number",)
        return reply

    monkeypatch.setattr(framing, "Assembler", partial(framing.Assembler, limit=2 * framing.CHUNK_BYTES))
    with scene.grid() as grid:
        scene.agent(
            f"127.0.0.1:{grid.port}", answer, release=SiteAudit(tmp_path, "north", lambda: None).release
        )
        large = RecordDict({"arrays": to_record({"w": np.zeros(framing.CHUNK_BYTES)})})
        assert "bytes, over the limit of 131,072" in ask(grid, large).error.reason
        assert "cannot be sent" in ask(grid, RecordDict({"odd": to_record({"w": np.zeros(1)})})).error.reason
        whole = flower.encode_pieces
        with monkeypatch.context() as patch:
            patch.setattr(flower, "encode_pieces", lambda own: whole(own) + [b"\xff"] * own.has_content())
            assert "cannot decode the request" in ask(grid).error.reason
        assert ask(grid).has_content()
    assert caplog.text.count("Connected to") == 1
    assert "over the limit" in (tmp_path / "audit.jsonl").read_text()


def nonsense(frames, call):
    yield Frame(welcome=Welcome())
    yield from framing.frames(b"\xff" * 9)
    list(frames)


def rejection(frames, call):
    yield Frame(welcome=Welcome())
    call.abort(grpc.StatusCode.INVALID_ARGUMENT, "a message is over the limit")


def crash(frames, call):
    yield Frame(welcome=Welcome())
    raise KeyError("a bug")


@pytest.mark.parametrize(
    ("join", "words"),
    [(nonsense, "cannot be decoded"), (rejection, "over the limit"), (crash, "a bug"), (None, "not found")],
)
def test_a_coordinator_that_cannot_be_understood_is_not_dialled_for_ever(scene, join, words):
    with scene.grid() as grid:
        Dialler(scene.kit, f"127.0.0.1:{grid.port}").certify()
    method = join and grpc.stream_stream_rpc_method_handler(join, Frame.FromString, Frame.SerializeToString)
    handler = grpc.method_handlers_generic_handler(framing.SERVICE, {framing.METHOD: method} if join else {})
    server, pem = grpc.server(scene.threads, [handler]), scene.federation.pem
    identity = grpc.ssl_server_credentials([(pem("coordinator.key"), pem("coordinator.crt"))])
    port = server.add_secure_port("127.0.0.1:0", identity)
    server.start()
    scene.callback(server.stop, 0)
    with pytest.raises(RunError, match=f"5 times in the same way.*{words}"):
        scene.agent(f"127.0.0.1:{port}").result(30)


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (None, "took no part in it: it was asked nothing"),
        (lambda request: Message(Error(0, "no"), reply_to=request), "took no part in it: it gave no answer"),
        (echo, "The run is complete."),
    ],
)
def test_only_an_agent_that_took_part_calls_the_run_complete(scene, caplog, answer, words):
    port, ends = free_port(), []
    serving = scene.agent(f"127.0.0.1:{port}", answer, once=True, on_run_end=lambda: ends.append(1))
    wait_until(lambda: "the connection is refused" in caplog.text, 30)
    with scene.grid(port=port) as grid:
        ask(grid) if answer else wait_until(grid.get_node_ids, 30)
    assert serving.result(30) is None and ends
    assert words in caplog.text and ("is complete" in caplog.text) == (answer is echo)


def test_a_kit_is_renewed_though_its_link_never_ends(scene, monkeypatch, caplog):
    monkeypatch.setattr(link, "_RENEWAL_CHECK_SECONDS", 0.1)
    with scene.grid() as grid:
        scene.agent(f"127.0.0.1:{grid.port}")
        wait_until(lambda: "Connected to" in caplog.text, 30)
        first = Kit.load(scene.kit.path)
        with monkeypatch.context() as patch:
            patch.setattr(certificates, "_WARNING_PERIOD", timedelta(days=9999))
            wait_until(lambda: Kit.load(scene.kit.path).key != first.key, 30)
        assert ask(grid).has_content()
