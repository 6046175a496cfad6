"""The families of pretrained models."""
