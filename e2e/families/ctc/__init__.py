"""The CTC models of transformers, such as wav2vec 2.0."""
