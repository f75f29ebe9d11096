"""The grid on real loopback sockets, with agents that only echo."""

import queue
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import timedelta
from functools import partial

import grpc
import numpy as np
import pytest
from flwr.app import Message, RecordDict

from harness import wait_until
from vitalfed.clients.agent.dialling import Dialler
from vitalfed.clients.agent.link import Agent
from vitalfed.common import InputError, RunError
from vitalfed.protocol import flower
from vitalfed.protocol.array_records import from_record, to_record
from vitalfed.protocol.link import framing
from vitalfed.protocol.link.link_pb2 import Frame, Hello
from vitalfed.server.federation import authority
from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.transport.grpc_grid import GrpcGrid
from wire import Wire

BUSY_AGENT = """
import ctypes, pathlib, sys
from vitalfed.clients.agent import Agent, Kit, Message

def answer(request):
    ctypes.PyDLL(None).sleep(6)  # It holds the interpreter's lock, as a long computation may.
    return Message(request.content, reply_to=request)

Agent(Kit.load(pathlib.Path(sys.argv[1])), answer, server=sys.argv[2]).serve()
"""


@pytest.fixture
def federation(tmp_path):
    return Federation.create(tmp_path / "fed", "localhost")


@pytest.fixture
def kit(federation, grid, tmp_path):
    return enrolled(federation.invite("Zürich", tmp_path / "a.kit"), grid)


@pytest.fixture
def threads():
    with ThreadPoolExecutor() as pool:
        yield pool


@pytest.fixture
def grid(federation, threads):
    with GrpcGrid(federation, host="127.0.0.1", port=0) as grid:
        yield grid


def enrolled(invitation, grid):
    dialler = Dialler(invitation, f"127.0.0.1:{grid.port}")
    dialler.certify()
    return dialler.kit


def query(node):
    return Message(RecordDict(), node, "query")


def echo(message):
    return Message(message.content, reply_to=message)


def serve(kit, grid, answer=echo):
    Agent(kit, answer, server=f"127.0.0.1:{grid.port}").serve(once=True)


def first_frame(grid, credentials, protocol=framing.PROTOCOL):
    address, options = f"127.0.0.1:{grid.port}", [("grpc.enable_http_proxy", 0)]
    if credentials is None:
        channel = grpc.insecure_channel(address, options)
    else:
        options.append(("grpc.ssl_target_name_override", "localhost"))
        channel = grpc.secure_channel(
            address, grpc.ssl_channel_credentials(*map(str.encode, credentials)), options
        )
    with channel:
        join = channel.stream_stream("/vitalfed.Link/Join", Frame.SerializeToString, Frame.FromString)
        return next(join(iter([Frame(hello=Hello(protocol=protocol))]), timeout=20))


def test_a_site_is_who_its_certificate_says_and_large_messages_pass(grid, kit, threads):
    threads.submit(serve, kit, grid)
    (node,) = wait_until(grid.get_nodes)
    weights = np.random.default_rng(0).random(1_000_000)
    content = RecordDict({"arrays": to_record({"w": weights})})
    (reply,) = grid.send_and_receive([Message(content, node.node_id, "train")], timeout=60)
    assert node.name == "Zürich"
    np.testing.assert_array_equal(from_record(reply.content["arrays"])["w"], weights)
    assert grid.traffic["Zürich"].from_site > weights.nbytes


def test_only_this_federations_certificates_are_let_in(grid, kit, tmp_path):
    stranger = Federation.create(tmp_path / "other", "localhost").invite("Zürich", tmp_path / "b.kit")
    no_tls, no_certificate, foreign = (
        None,
        [kit.authority],
        [kit.authority, stranger.key, stranger.certificate],
    )
    for credentials in (no_tls, no_certificate, foreign):
        with pytest.raises(grpc.RpcError) as caught:
            first_frame(grid, credentials)
        assert caught.value.code() is grpc.StatusCode.UNAVAILABLE
    assert grid.traffic == {}
    assert first_frame(grid, [kit.authority, kit.key, kit.certificate]).HasField("welcome")


def test_an_agent_refuses_another_federations_coordinator(grid, tmp_path):
    stranger = Federation.create(tmp_path / "other", "localhost").invite("a", tmp_path / "b.kit")
    with pytest.raises(InputError, match="another federation"):
        serve(stranger, grid)
    assert grid.traffic == {}


def test_an_agent_refuses_a_coordinator_with_the_wrong_name(grid, kit):
    with pytest.raises(InputError, match="certificate check"):
        (misnamed := replace(kit, server="127.0.0.2:1")).save()
        serve(misnamed, grid)


def test_a_site_cannot_pose_as_the_coordinator(federation, tmp_path):
    insider = federation.invite("localhost", tmp_path / "insider.kit")
    victim = federation.invite("victim", tmp_path / "victim.kit")
    (federation.folder / "coordinator.key").write_text(insider.key)
    (federation.folder / "coordinator.crt").write_text(insider.certificate)
    (federation.folder / "authority.key").unlink()  # No site has it, and it would renew that certificate.
    with (
        GrpcGrid(federation, host="127.0.0.1", port=0) as fake,
        pytest.raises(InputError, match="certificate"),
    ):
        serve(victim, fake)


def test_another_protocol_version_is_named(grid, kit):
    with pytest.raises(grpc.RpcError) as caught:
        first_frame(grid, [kit.authority, kit.key, kit.certificate], protocol=99)
    assert "protocol 99" in caught.value.details()


def test_an_agent_dials_again_while_it_works_and_works_only_once(grid, kit, threads):
    asked = []

    def slow(request):
        asked.append(request)
        sent = grid.traffic["Zürich"].to_site
        wire.cut()
        wait_until(lambda: grid.traffic["Zürich"].to_site > sent)
        return echo(request)

    with Wire(grid.port) as wire:
        serving = threads.submit(Agent(kit, slow, server=wire.address).serve, once=True)
        (node,) = wait_until(grid.get_node_ids)
        assert len(grid.send_and_receive([query(node)], timeout=60)) == len(asked) == 1
        grid._federation.revoke("Zürich")
        assert "revoked" in str(serving.exception(60))


def test_training_that_outlasts_many_keepalives_keeps_the_link_and_a_frozen_site_loses_it(
    federation, tmp_path, start, monkeypatch
):
    quick = {
        "grpc.keepalive_time_ms": 200,
        "grpc.keepalive_timeout_ms": 1500,
        "grpc.http2.ping_timeout_ms": 1500,
    }
    monkeypatch.setattr(framing, "CHANNEL_OPTIONS", tuple((dict(framing.CHANNEL_OPTIONS) | quick).items()))
    federation.invite("a", tmp_path / "a.kit")
    with GrpcGrid(federation, host="127.0.0.1", port=0) as grid:
        agent = start("-c", BUSY_AGENT, tmp_path / "a.kit", f"127.0.0.1:{grid.port}", program="python")
        (node,) = wait_until(grid.get_node_ids)
        assert len(grid.send_and_receive([query(node)], timeout=60)) == 1
        assert "disconnected" not in (federation.folder / "audit.jsonl").read_text()
        agent.process.send_signal(signal.SIGSTOP)
        assert wait_until(lambda: not grid.get_node_ids(), 30)


def test_a_repeated_reply_and_one_for_another_site_are_not_counted(grid, kit, federation, threads, tmp_path):
    other = enrolled(federation.invite("other", tmp_path / "b.kit"), grid)
    (theirs,) = grid.push_messages([forged := query(flower.node_id("other"))])

    def frames(incoming):
        yield Frame(hello=Hello(protocol=framing.PROTOCOL))
        request = incoming.get()
        for reply in (echo(forged), echo(request), echo(request)):
            yield from framing.frames(flower.encode(reply))
        incoming.get()

    incoming = queue.SimpleQueue()
    with Dialler(kit, f"127.0.0.1:{grid.port}").channel() as channel:
        call = channel.stream_stream("/vitalfed.Link/Join", Frame.SerializeToString, Frame.FromString)(
            frames(incoming)
        )
        next(call)
        (ours,) = grid.push_messages([query(flower.node_id("Zürich"))])
        incoming.put(flower.decode(next(call).chunk.data))
        log = federation.folder / "audit.jsonl"
        wait_until(lambda: grid.get_nodes() and log.read_text().count('"ignored"') == 2)
        incoming.put(None)
    assert [own.metadata.reply_to_message_id for own in grid.pull_messages([ours, theirs, ours])] == [ours]
    threads.submit(serve, other, grid)
    assert wait_until(lambda: grid.pull_messages([theirs]))


def test_a_reply_over_the_size_limit_is_that_sites_fault(grid, kit, threads, monkeypatch):
    monkeypatch.setattr(framing, "Assembler", partial(framing.Assembler, limit=2 * framing.CHUNK_BYTES))
    large = RecordDict({"arrays": to_record({"w": np.zeros(framing.CHUNK_BYTES)})})
    threads.submit(serve, kit, grid, lambda request: Message(large, reply_to=request))
    (node,) = wait_until(grid.get_node_ids)
    (reply,) = grid.send_and_receive([query(node)], timeout=60)
    assert f"over the limit of {2 * framing.CHUNK_BYTES:,} bytes" in reply.error.reason
    wait_until(
        lambda: (
            grid.get_nodes()
            and (grid._federation.folder / "audit.jsonl").read_text().count('"connected"') == 2
        )
    )


def test_an_invitation_cannot_join_and_its_key_is_not_the_sites(grid, federation, tmp_path):
    invitation = federation.invite("a", tmp_path / "a.kit")
    with pytest.raises(grpc.RpcError) as caught:
        first_frame(grid, [invitation.authority, invitation.key, invitation.certificate])
    assert "first exchange its invitation" in caught.value.details()
    own = enrolled(invitation, grid)
    secret = own.key.splitlines()[2]
    assert secret not in invitation.key
    assert not [path for path in federation.folder.iterdir() if secret.encode() in path.read_bytes()]
    assert (tmp_path / "a.kit").stat().st_mode & 0o777 == 0o600


def test_a_late_invitation_is_told_so(grid, federation, tmp_path):
    with pytest.raises(RunError, match="its invitation expired on"):
        serve(federation.invite("a", tmp_path / "a.kit", days=1e-9), grid)


def test_a_site_that_lost_its_certificate_in_a_crash_gets_it_again(grid, federation, tmp_path, threads):
    invitation = federation.invite("a", tmp_path / "a.kit")
    before_the_answer = replace(invitation, next_key=enrolled(invitation, grid).key)
    before_the_answer.save()
    threads.submit(serve, before_the_answer, grid)
    assert [node.name for node in wait_until(grid.get_nodes)] == ["a"]


def test_a_kit_near_its_end_is_warned_of_and_renewed(
    grid, federation, tmp_path, threads, monkeypatch, caplog
):
    with monkeypatch.context() as patch:
        patch.setattr(authority, "CERTIFICATE_LIFE", timedelta(days=10))
        short = enrolled(federation.invite("a", tmp_path / "a.kit"), grid)
    assert "The kit of a expires on" in federation.warnings()[0]
    threads.submit(serve, short, grid)
    wait_until(grid.get_nodes)
    assert ("expires on" in caplog.text, federation.warnings()) == (True, [])


def test_of_two_agents_with_one_kit_the_older_is_told_to_stop(grid, kit, threads):
    older = threads.submit(serve, kit, grid)
    (node,) = wait_until(grid.get_node_ids)
    threads.submit(serve, kit, grid)
    with pytest.raises(RunError, match="another agent"):
        older.result(60)
    assert len(grid.send_and_receive([Message(RecordDict(), node, "query")], timeout=60)) == 1


def test_a_port_in_use_is_named(grid, federation):
    with pytest.raises(InputError, match=f"Cannot listen on 127.0.0.1:{grid.port}"):
        GrpcGrid(federation, host="127.0.0.1", port=grid.port).__enter__()


def test_large_replies_enter_memory_one_at_a_time(grid, federation, threads, tmp_path):
    for name in "abcd":
        threads.submit(serve, enrolled(federation.invite(name, tmp_path / f"{name}.kit"), grid), grid)
    wait_until(lambda: len(grid.get_node_ids()) == 4)
    values = np.arange(framing.IN_MEMORY_BYTES, dtype=float)
    content, seen = RecordDict({"arrays": to_record({"w": values})}), []
    for reply in grid.stream([Message(content, node, "query") for node in grid.get_node_ids()], timeout=60):
        time.sleep(0.3)
        seen.append(sum(own.from_site > 0 for own in grid.traffic.values()))
        np.testing.assert_array_equal(from_record(reply.content["arrays"])["w"], values)
    assert seen == [1, 2, 3, 4]


def test_a_reply_that_nobody_has_pulled_holds_up_no_large_one(grid, kit, threads):
    threads.submit(serve, kit, grid)
    (node,) = wait_until(grid.get_node_ids)
    pushed = grid.push_messages([query(node)])
    large = RecordDict({"arrays": to_record({"w": np.zeros(framing.IN_MEMORY_BYTES)})})
    assert len(grid.send_and_receive([Message(large, node, "query")], timeout=10)) == 1
    assert len(grid.pull_messages(pushed)) == 1
