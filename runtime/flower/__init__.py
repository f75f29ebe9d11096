"""The two apps for Flower's stock engines, and a simulation on its Ray engine."""
