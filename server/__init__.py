"""The coordinator.

`coordinator` takes a method through its rounds, and `run_folder`, `journal` and `results` store the run.
`transport/` reaches the sites, and `federation/` decides who may join.
"""

from .. import common as _common  # noqa: F401 - turns Flower's telemetry off before Flower loads
