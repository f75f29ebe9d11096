"""The accuracy tables that are more than one simulation."""
