import pytest

from vitalfed.server.transport.grid import OversizeError
from vitalfed.server.transport.local_grid import LocalGrid


def test_a_recipes_request_over_the_limit_ends_the_run_unsent(clinics, monkeypatch):
    monkeypatch.setattr(LocalGrid, "message_limit", property(lambda grid: 500 if clinics.asked else 10**6))
    with pytest.raises(OversizeError, match=r"request of [\d,]+ bytes is over the limit of 500 bytes"):
        clinics.train("run", {})
    assert [site for site, _ in clinics.asked] == ["a", "b", "c", "d"]
