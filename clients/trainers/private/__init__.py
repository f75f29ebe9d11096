"""The same halves under differential privacy. They release nothing but through a `Guard`."""
