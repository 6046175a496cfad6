"""The guard that every output passes, so that no command or function destroys a file."""
