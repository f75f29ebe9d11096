import io

import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord, Error, Message, RecordDict
from hypothesis import given
from hypothesis import strategies as st

from vitalfed.protocol import flower
from vitalfed.protocol.app_process.channel import Channel

records = st.one_of(
    st.lists(st.integers(0, 5), max_size=3).map(lambda sizes: ArrayRecord([np.arange(n) for n in sizes])),
    st.dictionaries(st.text(max_size=3), st.text() | st.binary(), max_size=3).map(ConfigRecord),
)


@given(st.lists(st.none() | st.dictionaries(st.text(max_size=3), records, max_size=3), max_size=4), st.data())
def test_messages_pass_unchanged_and_a_cut_is_never_taken_for_one(contents, data):
    flower.become_node(1, 1)
    request, pipe = Message(RecordDict(), 2, "train"), io.BytesIO()
    messages = [
        Message(Error(3, "no") if own is None else RecordDict(own), reply_to=request) for own in contents
    ]
    before = list(map(flower.encode, messages))
    Channel(io.BytesIO(), pipe).send(messages, number=2**63)
    packet = Channel(io.BytesIO(whole := pipe.getvalue()), pipe).receive()
    assert packet.fields == {"number": 2**63}
    assert list(map(flower.encode, packet.messages)) == before == list(map(flower.encode, messages))
    with pytest.raises(EOFError):
        Channel(io.BytesIO(whole[: data.draw(st.integers(0, len(whole) - 1))]), pipe).receive()
