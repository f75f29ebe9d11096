"""Heart rate variability, from visit tables, RR intervals or ECG. Start at `reader`."""
