"""The coordinator: grids, enrolment and the run folder."""

from .. import common as _common  # noqa: F401 - turns Flower's telemetry off before Flower loads
