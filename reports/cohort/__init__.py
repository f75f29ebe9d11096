"""The cohort table of a paper, as a page and as CSV."""
