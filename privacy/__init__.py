"""Differential privacy: randomness, accounting, and the ledger and policy that a site holds."""
