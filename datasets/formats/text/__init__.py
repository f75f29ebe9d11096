"""Tables and series in text, as people and spreadsheets save them."""
