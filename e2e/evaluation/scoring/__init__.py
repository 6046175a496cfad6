"""WER and CER scoring of transcript files, bootstrap confidence intervals, and ROVER voting."""
