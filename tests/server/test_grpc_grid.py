"""The grid on real loopback sockets, with agents that only echo."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import grpc
import numpy as np
import pytest
from flwr.app import Message, RecordDict

from harness import wait_until
from vitalfed.clients.agent import Agent
from vitalfed.common import InputError, RunError, link
from vitalfed.common.array_records import from_record, to_record
from vitalfed.common.link_pb2 import Frame, Hello
from vitalfed.server.enrolment import Federation
from vitalfed.server.grpc_grid import GrpcGrid


@pytest.fixture
def federation(tmp_path):
    return Federation.create(tmp_path / "fed", "localhost")


@pytest.fixture
def kit(federation, tmp_path):
    return federation.invite("Zürich", tmp_path / "a.kit")


@pytest.fixture
def threads():
    with ThreadPoolExecutor() as pool:
        yield pool


@pytest.fixture
def grid(federation, threads):
    with GrpcGrid(federation, host="127.0.0.1", port=0) as grid:
        yield grid


def echo(message):
    return Message(message.content, reply_to=message)


def serve(kit, grid, answer=echo):
    Agent(kit, answer, server=f"127.0.0.1:{grid.port}").serve(once=True)


def first_frame(grid, credentials, protocol=link.PROTOCOL):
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
        serve(replace(kit, server="127.0.0.2:1"), grid)


def test_a_site_cannot_pose_as_the_coordinator(federation, tmp_path):
    insider = federation.invite("localhost", tmp_path / "insider.kit")
    victim = federation.invite("victim", tmp_path / "victim.kit")
    (federation.folder / "coordinator.key").write_text(insider.key)
    (federation.folder / "coordinator.crt").write_text(insider.certificate)
    with (
        GrpcGrid(federation, host="127.0.0.1", port=0) as fake,
        pytest.raises(InputError, match="certificate"),
    ):
        serve(victim, fake)


def test_another_protocol_version_is_named(grid, kit):
    with pytest.raises(grpc.RpcError) as caught:
        first_frame(grid, [kit.authority, kit.key, kit.certificate], protocol=99)
    assert "protocol 99" in caught.value.details()


def test_a_request_is_sent_again_to_an_agent_that_reconnects(grid, kit, threads):
    asked = []

    def drop_once(data):
        asked.append(data)
        if len(asked) == 1:
            raise link.LinkError("cut")
        return echo(data)

    threads.submit(serve, kit, grid, drop_once)
    (node,) = wait_until(grid.get_node_ids)
    assert len(grid.send_and_receive([Message(RecordDict(), node, "query")], timeout=60)) == 1
    assert len(asked) == 2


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
