"""A Flower app. It is a package only so that it ships with vitalfed."""
