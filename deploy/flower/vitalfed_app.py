"""The two components that `flwr run` ships."""

from vitalfed.recipes.catalogue import RECIPES, get_recipe
from vitalfed.runtime.flower.client_app import NodeApp
from vitalfed.runtime.flower.server_app import link_app

server_app = link_app(get_recipe)
client_app = NodeApp(RECIPES)
