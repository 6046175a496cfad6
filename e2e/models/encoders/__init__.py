"""From features to a sequence of states."""
