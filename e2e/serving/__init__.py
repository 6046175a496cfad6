"""The server: the API of OpenAI for files, the protocol of Vosk for live audio, and a page for both."""
