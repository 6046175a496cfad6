"""Speaker diarization and identification: who spoke when. Nothing here imports torch or SciPy."""
