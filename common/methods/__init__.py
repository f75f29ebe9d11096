"""What the two halves of each method agree on: its settings and its messages."""
