"""How each kind of head is searched and aligned, in NumPy, whichever backend runs its layers."""
