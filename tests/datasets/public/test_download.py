import traceback

import pytest

from harness import free_port
from network import ConnectProxy, TlsEndpoint, answering, certify, clear_proxies
from vitalfed.datasets.public import download as downloading
from vitalfed.datasets.public.download import OfflineError, download
from vitalfed.protocol.link.certificates import certificate_pem

FILE = b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\ndata"
ROOT = certify("Root")
MIDDLE = certify("Publisher's CA", ROOT)
INSPECTOR = certify("Ward firewall")
HOST = "127.0.0.1"


@pytest.fixture(autouse=True)
def trusting_the_root(tmp_path, monkeypatch):
    clear_proxies(monkeypatch)
    (tmp_path / "root.pem").write_text(certificate_pem(ROOT[1]))
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "root.pem"))
    monkeypatch.setattr(downloading, "_TRIES_WITHOUT_GAIN", 1)


@pytest.mark.parametrize(
    ("chain", "words"),
    [
        (certify("a", MIDDLE, host=HOST), 'incomplete chain: its issuer, "CN=Publisher\'s CA"'),
        (certify("a", host=HOST), "is self-signed"),
        ((*certify("a", INSPECTOR, host=HOST), INSPECTOR[1]), 'self-signed.*"CN=Ward firewall".*inspection'),
        (certify("a", ROOT, host="other.example"), "another host name"),
        (certify("a", ROOT, host=HOST, days=(-9, -2)), "expired on .* clock"),
        (certify("a", ROOT, host=HOST, days=(2, 9)), "not yet valid.* clock"),
    ],
    ids=["incomplete", "self-signed", "inspected", "misnamed", "expired", "early"],
)
def test_a_bad_certificate_is_named_and_never_accepted(tmp_path, chain, words):
    server = TlsEndpoint(tmp_path, *chain, answer=FILE)
    with server, pytest.raises(OfflineError, match=f"{words}.*--mirror") as caught:
        download(f"https://{server.address}/a", tmp_path / "out" / "a")
    assert ("clock" in str(caught.value)) == ("clock" in words)
    assert not server.given and not list((tmp_path / "out").iterdir())


@pytest.mark.parametrize("scheme", ["https", "http"])
def test_through_a_proxy(tmp_path, monkeypatch, scheme):
    chain = *certify("a", MIDDLE, host="data.example"), MIDDLE[1]
    server = TlsEndpoint(tmp_path, *chain, answer=FILE) if scheme == "https" else answering(FILE)
    secret = "p@ss/w#rd"

    def get(setting):
        monkeypatch.setenv(f"{scheme.upper()}_PROXY", setting)
        download(f"{scheme}://data.example/a", tmp_path / "a")

    with server, ConnectProxy(server.port, login=f"ann:{secret}") as proxy:
        for setting, words in (
            (proxy.address, "407: it wants credentials"),
            (f"bob:{secret}@{proxy.address}", "407: it rejects"),
            (f"ann:{secret}@{HOST}:{free_port()}", "proxy .* cannot be reached"),
        ):
            with pytest.raises(OfflineError, match=words) as caught:
                get(setting)
            shown = "".join(traceback.format_exception(caught.value))
            assert secret not in shown and proxy.token not in shown
        get(f"http://ann:{secret}@{proxy.address}")
    assert (tmp_path / "a").read_bytes() == b"data"
    assert proxy.asked[-1] == {"https": "data.example:443", "http": "http://data.example/a"}[scheme]
