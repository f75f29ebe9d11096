"""The model card that goes with an exported model."""
