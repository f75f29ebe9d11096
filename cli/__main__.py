"""`python -m vitalfed.cli`, the same as `vitalfed`."""

from .main import main

main()
