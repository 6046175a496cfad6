"""Speech enhancement in NumPy: noise suppression, dereverberation and beamforming."""
