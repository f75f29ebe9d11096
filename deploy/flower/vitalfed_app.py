"""The two components that `flwr run` ships."""

from vitalfed.recipes.on_flower import link, node

server_app = link.app
client_app = node.app
