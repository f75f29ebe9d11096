"""A plain Flower `ServerApp` in a process of its own, and what serves it the coordinator's sites."""
