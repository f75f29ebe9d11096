"""`vitalfed export`: a model as ONNX, and its card."""
