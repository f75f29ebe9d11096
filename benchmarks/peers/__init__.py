"""The round of the speed rows, as programs for other frameworks."""
