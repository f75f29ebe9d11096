"""The recipes on Flower's own engines. `deploy/flower` is the app that uses this."""
