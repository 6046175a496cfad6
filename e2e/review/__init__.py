"""``e2e review``: drafting transcripts with a model, and the editor in which they are corrected."""
