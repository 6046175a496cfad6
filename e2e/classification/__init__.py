"""Utterance classification: one label for each clip, such as its emotion, language or speaker."""
