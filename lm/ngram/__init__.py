"""Back-off n-gram models: Kneser-Ney estimation, ARPA and binary files, and compiled look-up."""
