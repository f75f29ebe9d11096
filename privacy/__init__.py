"""Differential privacy, secure sums, and the ledger and policy that a site holds."""
