"""The Transcriber and its parts: long-form recognition, live streams and forced alignment."""
