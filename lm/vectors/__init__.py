"""Word vectors: learning them from text, and word2vec's text format."""
