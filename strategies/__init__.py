"""The coordinator's half of each method."""

from .. import common as _common  # noqa: F401 - turns Flower's telemetry off before Flower loads
