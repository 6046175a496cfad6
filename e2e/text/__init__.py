"""Text normalisation, numerals, vocabularies and tokenizers."""
