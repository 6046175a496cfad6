"""Neural language models: LSTMs and Transformers over subword pieces, and Hugging Face causal LMs."""
