"""Label-synchronous beam search for attention decoders, vectorised over all beams of a batch."""
