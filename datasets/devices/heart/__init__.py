"""ECG and RR exports, one vendor a file. Start at `exports`."""
