"""Acoustic measurements for phoneticians: pitch, intensity, formants, speaking rate and pauses."""
