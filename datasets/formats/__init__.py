"""File formats, each read into a table or a signal. Nothing here knows a task."""
