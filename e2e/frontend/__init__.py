"""Feature extraction and augmentation: log-Mel for the networks, and MFCC, LPC and PLP in `classic`."""
