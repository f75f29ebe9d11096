"""A plain Flower app in a process of its own, at a site or at the coordinator."""
