"""Any other speech-to-text model of transformers, run by its own ``generate``."""
