"""Flagging and naming beats by how they differ from the same person's recent beats."""
