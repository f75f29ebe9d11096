"""Models as ONNX graphs, which run without vitalfed."""
