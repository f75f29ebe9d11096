"""The Flower grids that reach the sites: in this process, or over gRPC."""
