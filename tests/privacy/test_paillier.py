import phe
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vitalfed.privacy.intersection import Blinder
from vitalfed.privacy.paillier import PrivateKey, PublicKey


@pytest.fixture(scope="module")
def key():
    return PrivateKey(2048)


def test_ciphertexts_are_python_pailliers(key):
    public = phe.PaillierPublicKey(int(key.public.n))
    private = phe.PaillierPrivateKey(public, int(key.p), int(key.q))
    assert public.n.bit_length() == 2048
    ours = key.encrypt([5, -7, 2**100])
    assert [private.raw_decrypt(int(own)) for own in ours] == [5, public.n - 7, 2**100]
    assert private.raw_decrypt(int(key.public.pack(key.encrypt([3, 2]), 10)[0])) == 3 + (2 << 10)
    assert key.decrypt([public.raw_encrypt(12) * ours[1] % key.public.square]) == [5]


def test_encrypting_and_packing_are_randomised(key):
    zeros = key.encrypt([0] * 50)
    assert len(set(zeros)) == 50
    assert key.public.pack(zeros, 50) != key.public.pack(zeros, 50)


@given(st.integers(2, 63), st.data())
def test_packed_signed_numbers_come_back_through_the_wire(key, bits, data):
    values = data.draw(st.lists(st.integers(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1), max_size=90))
    wire = key.public.to_bytes(key.public.pack(key.encrypt(values), bits))
    assert len(wire) == 512 * -(-len(values) // key.public.slots(bits))
    assert key.unpack(PublicKey(key.public.n).from_bytes(wire), bits, len(values)) == values


@given(
    st.sets(st.sampled_from(["7", "007", "a", "A", "é", ""])),
    st.sets(st.sampled_from(["7", "007", "a", "b", "é"])),
)
def test_blinded_twice_only_equal_ids_match(ours, theirs):
    guest, host, ours = Blinder(), Blinder(), list(ours)
    both = set(guest.again(host.blind(theirs)))
    assert {
        key for key, point in zip(ours, host.again(guest.blind(ours)), strict=True) if point in both
    } == theirs & set(ours)
    assert not set(guest.blind(theirs)) & set(host.blind(theirs))
