"""The mathematics behind a `Tally`: rates, 95% intervals by person, and calibration."""
