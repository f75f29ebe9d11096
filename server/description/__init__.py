"""A run that trains nothing: the cohort by site and overall, and where the sites disagree."""
