"""Manifests, corpus importers, splits and batching."""
