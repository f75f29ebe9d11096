import os
import string
import traceback
from base64 import b64decode
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from network import clear_proxies
from vitalfed.common.errors import InputError
from vitalfed.protocol.link.proxies import Proxy
from vitalfed.protocol.link.route import Route

TEXT = st.text(string.printable + "äß€病\0")


@pytest.fixture
def choose(monkeypatch):
    clear_proxies(monkeypatch)

    def choose(host="fl.uni.example", option=None, **variables):
        with monkeypatch.context() as patch:
            for name, value in variables.items():
                patch.setenv(name, value)
            return Route.choose(host, 9443, option)

    return choose


def login_of(proxy):
    return b64decode(proxy.authorization.removeprefix("Basic ")).decode()


@given(TEXT, TEXT)
def test_any_encoded_credentials_arrive_whole(user, password):
    proxy = Proxy.parse(f"http://{quote(user, safe='')}:{quote(password, safe='')}@[::1]:3128/", "x")
    assert (proxy.host, proxy.port, login_of(proxy)) == ("::1", 3128, f"{user}:{password}")


@given(TEXT.filter(lambda text: "%" not in text))
def test_a_password_without_a_percent_sign_needs_no_encoding(password):
    assert login_of(Proxy.parse(f"WARD\\ann:{password}@proxy:8080", "x")) == f"WARD\\ann:{password}"


@given(st.sampled_from(["", "http://", "socks5://", "https://"]), st.text("@:/[]1a.%", max_size=8))
def test_no_text_shows_a_password(scheme, rest):
    secret = "hunter" + "2"
    try:
        proxy = Proxy.parse(f"{scheme}ann:{secret}{rest}", "x")
        shown = f"{proxy} {proxy!r} {Route('a', 1, proxy)}"
    except InputError as error:
        shown = "".join(traceback.format_exception(error))
    assert secret not in shown


@pytest.mark.skipif(os.name == "nt", reason="its variables have no case")
def test_the_first_variable_that_is_set_decides(choose):
    names = ["VITALFED_PROXY", "grpc_proxy", "https_proxy", "HTTPS_PROXY", "http_proxy"]
    for place, name in enumerate(names):
        assert choose(**dict.fromkeys(names[place:], "http://p:1")).proxy.source == name
    assert choose(option="q:2", VITALFED_PROXY="p:1").proxy.host == "q"
    assert choose(option="off", VITALFED_PROXY="p:1").proxy is None
    assert choose(grpc_proxy="", HTTPS_PROXY="p:1").proxy is None


@pytest.mark.parametrize(
    ("host", "listed", "is_direct"),
    [
        ("fl.uni.example", "a, uni.example", True),
        ("fl.uni.example", ".UNI.example:9443", True),
        ("fl.uni.example", "*.example", True),
        ("fl.uni.example", "*", True),
        ("fl.uni.example", "ni.example,uni.example:443,,.", False),
        ("192.0.2.7", "192.0.2.0/24", True),
        ("192.0.2.7", "192.0.2.7:9443", True),
        ("192.0.2.7", "2.7,2001:db8::/32", False),
        ("2001:db8::7", "[2001:db8::7]:9443", True),
        ("::1", "", True),
        ("localhost", "", True),
    ],
)
def test_exceptions(choose, host, listed, is_direct):
    for name in ("no_proxy", "NO_PROXY", "no_grpc_proxy"):
        assert (choose(host, HTTPS_PROXY="p:1", **{name: listed}).proxy is None) == is_direct
        assert choose(host, VITALFED_PROXY="p:1", **{name: listed}).proxy


@pytest.mark.parametrize(
    ("url", "words"),
    [("socks5h://p:1", "socks5h://"), ("https://p:1", "https://"), ("http://wpad/proxy.pac", "PAC")],
)
def test_an_unsupported_proxy_is_an_error_only_if_it_was_named_for_vitalfed(choose, url, words):
    with pytest.raises(InputError, match=f"--proxy names a .*{words}"):
        choose(option=url)
    route = choose(https_proxy=url)
    assert route.proxy is None and words in route.doubt


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_as_editors_save_it(choose, tmp_path, encoding):
    (path := tmp_path / "proxy").write_bytes("# ours\r\nhttp://ann:grün#1@p:1\r\n\r\n".encode(encoding))
    proxy = choose(option=str(path)).proxy
    assert (login_of(proxy), proxy.source) == ("ann:grün#1", str(path))
    with pytest.raises(InputError, match="cannot be read"):
        choose(option=f"{path}.lost")
