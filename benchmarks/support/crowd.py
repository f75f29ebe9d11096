"""Many agents in one process, each with its own kit, key and connection: crowd.py DATA KIT...

They share one site's data and one event loop. An `Agent` each would mean a thousand threads, and the
benchmark would time their fight for the interpreter instead of the coordinator.
"""

import asyncio
import gc
import importlib
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import grpc

from vitalfed.clients.agent.dialling import Dialler
from vitalfed.datasets import Records
from vitalfed.protocol import flower
from vitalfed.protocol.link import framing
from vitalfed.protocol.link.kit import Kit
from vitalfed.protocol.link.link_pb2 import Frame, Hello
from vitalfed.recipes.catalogue import RECIPES
from vitalfed.runtime.apps import Responder
from vitalfed.runtime.site import Site
from vitalfed.server.transport.open_files import allow_connections

_ENROLLING = 4
# Real agents each have a processor. With thousands of handshakes at once on one, all of them time out.
_DIALLING = 100


def enrol(kit: Path) -> Dialler:
    """Wait for the coordinator, and have it sign a key."""
    dialler = Dialler(Kit.load(kit))
    while dialler.needs_certificate:
        try:
            dialler.certify()
        except grpc.RpcError:
            time.sleep(0.2)
    return dialler


def _as_it_is(frame: bytes) -> bytes:
    return frame


async def serve(dialler: Dialler, answer: Responder, dialling: asyncio.Semaphore) -> None:
    """Take part in run after run."""
    while True:
        await dialling.acquire()
        async with grpc.aio.secure_channel(*dialler.channel_arguments()) as channel:
            method, assembler = f"/{framing.SERVICE}/{framing.METHOD}", framing.Assembler()
            call = channel.stream_stream(method, _as_it_is, Frame.FromString)()
            with suppress(grpc.RpcError, asyncio.InvalidStateError):
                try:
                    await call.write(Frame(hello=Hello(protocol=framing.PROTOCOL)).SerializeToString())
                finally:
                    dialling.release()
                async for frame in call:
                    if frame.HasField("chunk") and assembler.add(frame):
                        for own in framing.serialised_frames(
                            *flower.encode_pieces(answer(flower.decode(assembler.take())))
                        ):
                            await call.write(own)
        await asyncio.sleep(1)


async def main(data: Path, *kits: Path) -> None:
    """Serve until killed."""
    gc.set_threshold(50_000)
    allow_connections(len(kits))
    importlib.import_module("vitalfed.clients.trainers.classifier")
    responder = Responder(Site("crowd", Records.load(data)), RECIPES)
    print("The crowd is ready.", flush=True)
    with ThreadPoolExecutor(_ENROLLING) as pool:
        diallers = list(pool.map(enrol, kits))
    dialling = asyncio.Semaphore(_DIALLING)
    await asyncio.gather(*(serve(dialler, responder, dialling) for dialler in diallers))


if __name__ == "__main__":
    asyncio.run(main(*map(Path, sys.argv[1:])))
