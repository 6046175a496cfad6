"""A review project: the database of a user's recordings, their drafts and their corrections.

Nothing here imports a model, so that a project opens at once, and `prepare` and `convert` can read one.
"""
