"""Visits, or any other examples, as rows of a table. Start at `reader`."""
