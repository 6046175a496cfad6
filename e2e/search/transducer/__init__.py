"""The transducer's search and alignment."""
