"""What can be wrong with an ECG signal: mains hum, drop-outs and swapped electrodes."""
