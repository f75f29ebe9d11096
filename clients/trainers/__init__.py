"""The site's half of each method, in the file of the method's name. `trainer` has their shape."""
