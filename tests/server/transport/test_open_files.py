import resource

from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.transport.grpc_grid import GrpcGrid
from vitalfed.server.transport.open_files import allow_connections


def test_a_coordinator_raises_its_limit_of_open_files(tmp_path):
    federation, before = Federation.create(tmp_path, "localhost"), resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, before[1]))
    try:
        with GrpcGrid(federation, host="127.0.0.1", port=0):
            assert resource.getrlimit(resource.RLIMIT_NOFILE)[0] >= min(before[1], 2**20)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)


def test_a_limit_that_cannot_be_raised_is_explained(monkeypatch, caplog):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (1024, 1024))
    allow_connections(400)
    assert not caplog.text
    allow_connections(2000)
    assert "open 1024 files, and 2000 sites can need 4100" in caplog.text
