import hashlib

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.common.serde import message_to_proto
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from vitalfed.common import InputError
from vitalfed.common.errors import PayloadError
from vitalfed.protocol import flower
from vitalfed.protocol.array_records import from_record
from vitalfed.protocol.general import Update
from vitalfed.protocol.link import framing

SIZES = st.sampled_from(
    [0, 1, framing.CHUNK_BYTES - 1, framing.CHUNK_BYTES, framing.CHUNK_BYTES + 1, framing.IN_MEMORY_BYTES]
)
NAMES = st.text(max_size=3)


@given(sizes=st.lists(st.lists(SIZES, max_size=3), max_size=3))
def test_messages_survive_being_cut_into_frames(tmp_path_factory, sizes):
    messages = [[np.random.default_rng(size).bytes(size) for size in own] for own in sizes]
    assembler = framing.Assembler(spool=tmp_path_factory.getbasetemp())
    frames = [frame for pieces in messages for frame in framing.frames(*pieces)]
    for pieces in messages:
        lengths = [len(frame.chunk.data) for frame in framing.frames(*pieces)]
        is_small = sum(lengths) <= framing.IN_MEMORY_BYTES
        assert len(lengths) == 1 if is_small else max(lengths) == framing.CHUNK_BYTES
    whole = [(assembler.sha256(), assembler.take()) for frame in frames if assembler.add(frame)]
    assert whole == [(hashlib.sha256(data).hexdigest(), data) for data in map(b"".join, messages)]


@given(
    st.dictionaries(
        NAMES,
        st.one_of(
            st.dictionaries(NAMES, st.sampled_from([0, 1, 40, 5000]).map(np.ones).map(Array)).map(
                ArrayRecord
            ),
            st.dictionaries(NAMES, NAMES | st.booleans()).map(ConfigRecord),
            st.dictionaries(NAMES, st.integers(0, 9)).map(MetricRecord),
        ),
    )
)
def test_our_encoder_writes_flowers_bytes(records):
    flower.become_coordinator(7)
    shared = RecordDict(records)
    messages = [
        Message(content, node, "train") for node, content in enumerate([shared, RecordDict(), shared])
    ]
    encoder = flower.Encoder(messages)
    for message in messages:
        data = message_to_proto(message).SerializeToString()
        assert flower.encode(message) == b"".join(encoder.pieces(message)) == data
        assert message_to_proto(flower.decode(data)).SerializeToString() == data


def test_a_message_over_the_limit_is_refused_at_the_frame_that_passes_it():
    assembler, frames = (
        framing.Assembler(limit=framing.CHUNK_BYTES),
        framing.frames(bytes(5 * framing.CHUNK_BYTES)),
    )
    assert assembler.add(next(frames)) is False
    with pytest.raises(framing.LinkError, match="over the limit"):
        assembler.add(next(frames))


@given(st.binary(max_size=60))
def test_any_bytes_decode_or_raise_a_link_error(data):
    try:
        message = flower.decode(data)
    except framing.LinkError as error:
        assert "cannot be decoded" in str(error)
    else:
        assert message.has_content() != message.has_error()


@given(st.sampled_from(["a.example", "127.0.0.1", "::1", "fe80::1"]), st.integers(0, 65535))
def test_addresses_round_trip(host, port):
    assert framing.split_address(framing.join_address(host, port)) == (host, port)
    assert framing.split_address(host) == (host, framing.DEFAULT_PORT)


@pytest.mark.parametrize("text", ["", ":1", "a:", "a:x", "a:70000", "https://a:1", "a b", "unix:/tmp/socket"])
def test_other_text_is_no_address(text):
    with pytest.raises(InputError, match="not an address"):
        framing.split_address(text)


@given(
    arrays.arrays(
        np.float32, arrays.array_shapes(min_dims=0, min_side=0), elements=st.floats(-9, 9, width=32)
    ),
    st.integers(1, 10**9),
)
def test_payloads_round_trip_in_flowers_layout(weights, count):
    content = Update(weights=weights, num_examples=count, loss=0.5).content()
    assert content["metrics"]["num-examples"] == count
    np.testing.assert_array_equal(Update.read(content).weights, weights, strict=True)
    np.testing.assert_array_equal(content["arrays"]["weights"].numpy(), weights, strict=True)


def test_a_payload_with_nan_or_a_missing_field_is_refused():
    with pytest.raises(PayloadError, match="finite"):
        Update.read(Update(weights=np.array([np.nan]), num_examples=1, loss=0).content())
    content = Update(weights=np.ones(1), num_examples=1, loss=0).content()
    del content["metrics"]["num-examples"]
    with pytest.raises(PayloadError, match="num_examples"):
        Update.read(content)


def test_arrays_that_flower_wrapped_are_read_and_damaged_ones_refused():
    by_column = np.asfortranarray(np.arange(6.0).reshape(2, 3))
    wrapped = Array(by_column)
    np.testing.assert_array_equal(from_record(ArrayRecord({"w": wrapped}))["w"], by_column)
    for data in (wrapped.data[:-1], wrapped.data[:20], b"", wrapped.data.replace(b"<f8", b"|O8")):
        with pytest.raises(PayloadError):
            from_record(ArrayRecord({"w": Array("float64", (2, 3), wrapped.stype, data)}))
