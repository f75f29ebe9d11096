"""All that crosses the wire.

`payloads` is the shape of any message, and `general` has those that all methods share. Each method's
own messages are in the file of its name, and its settings in `settings/`. `link/` carries them over gRPC.
"""

from .. import common as _common  # noqa: F401 - turns Flower's telemetry off before Flower loads
