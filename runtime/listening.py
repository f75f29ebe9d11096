"""Where a coordinator listens, and whether its federation has sites to wait for."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ..common.errors import InputError
from ..protocol.link.framing import is_loopback, join_address, split_address
from ..server.federation.enrolment import Federation
from ..server.federation.run_queue import RunQueue
from ..server.transport.grpc_grid import GrpcGrid, PortError
from .study.orders import Order, TrainOrder

log = logging.getLogger(__name__)


def require_sites(order: Order, federation: Federation) -> None:
    """Raise if the order names a site that cannot connect, or would wait for all and there are none."""
    for site, why in federation.barred(order.sites).items():
        raise InputError(f"--sites: '{site}' cannot connect: {why}. Leave it out, or invite it again.")
    sites_needed(federation, order.min_sites or int(isinstance(order, TrainOrder) and order.finish))


def sites_needed(federation: Federation, min_sites: int | None) -> int:
    """How many sites a run waits for."""
    if not (needed := min_sites or len(federation.sites())):
        raise InputError(
            f"{federation.folder}: no site has a valid invitation or kit. Run `vitalfed invite DIR SITE "
            "--out KIT` first."
        )
    return needed


def listen_address(federation: Federation, listen: str | None) -> tuple[str, int]:
    """By default all interfaces, or loopback if that is where agents dial."""
    default = federation.host if is_loopback(federation.host) else "::"
    return split_address(listen, default_port=federation.port) if listen else (default, federation.port)


@contextmanager
def listening(
    federation: Federation, listen: str | None, *, audit_folder: Path | None = None
) -> Iterator[GrpcGrid]:
    """A grid at `listen`."""
    for warning in federation.warnings():
        log.warning("%s", warning)
    host, port = listen_address(federation, listen)
    with ExitStack() as stack:
        try:
            grid = stack.enter_context(GrpcGrid(federation, host=host, port=port, audit_folder=audit_folder))
        except PortError as error:
            queue = RunQueue(federation.folder)
            if not (str(queue.announced().get("listen")).endswith(f":{port}") and queue.is_served()):
                raise
            raise PortError(
                f"Cannot listen on {join_address(host, port)}: the standing server of {federation.folder} "
                "has that port, and this command does not use its queue. Stop that server meanwhile, or "
                "give --listen another port and start the sites' agents with --server HOST:THAT_PORT."
            ) from error
        log.info("Listening on %s.", join_address(host, grid.port))
        yield grid
