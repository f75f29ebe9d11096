"""A federation on one machine: its plan, its trials, and real agents on loopback."""
