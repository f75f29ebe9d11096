"""What every other folder shares: errors, stored files, settings, seeds, progress, metrics and charts."""

import os

from . import moved
from .errors import InputError, RunError, VitalfedError

# Flower reads these when it is imported, and child processes inherit them. Every package that
# uses Flower imports this one first.
os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
os.environ["FLWR_DISABLE_UPDATE_CHECK"] = "1"
# gRPC's core would print its own lines for what we report in plain words.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
# No worker of ours uses gRPC, whose own handlers would stop its threads at a fork and start them in the copy.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")

moved.install()

__all__ = ["InputError", "RunError", "VitalfedError"]
