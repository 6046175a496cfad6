"""From an encoder's states to tokens."""
