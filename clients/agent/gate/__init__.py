"""The one gate that every reply of a recipe passes: which names, which groups and which text may leave."""
