"""Voice activity detection (VAD), and cutting long recordings at their pauses."""
