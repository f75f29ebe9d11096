"""Networks, SVDD and trees. Nothing here imports Flower or touches a file."""
