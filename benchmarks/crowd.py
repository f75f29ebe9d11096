"""Many real agents in one process, each with its own kit and connection: crowd.py DATA KIT...

They share one site's data and take turns to compute, so a thousand fit on a small machine.
"""

import gc
import sys
import threading
from pathlib import Path

from flwr.app import Message

from vitalfed.clients.agent import Agent
from vitalfed.common.kit import Kit
from vitalfed.datasets import Records
from vitalfed.recipes.catalogue import RECIPES
from vitalfed.recipes.engine.apps import Responder
from vitalfed.recipes.engine.site import Site


def main(data: Path, *kits: Path) -> None:
    """Serve until killed."""
    gc.set_threshold(50_000)
    responder, turn = Responder(Site("crowd", Records.load(data)), RECIPES), threading.Lock()

    def answer(request: Message) -> Message:
        with turn:
            return responder(request)

    for kit in kits:
        threading.Thread(target=Agent(Kit.load(kit), answer).serve).start()


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
