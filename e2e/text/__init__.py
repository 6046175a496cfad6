"""Text normalisation, verbalization of numerals, vocabularies and tokenizers."""
