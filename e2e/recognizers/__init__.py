"""The `Recognizer`, its kinds, and loading them."""
