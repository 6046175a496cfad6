"""The search that goes a frame at a time, which CTC and the transducer share."""
