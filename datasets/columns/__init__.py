"""Which column says who, when, what label and in what unit. Every reader asks here."""
