"""Continuous ECG in text files, one sample a row. Start at `reader`."""
