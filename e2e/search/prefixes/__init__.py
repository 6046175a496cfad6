"""Frame-synchronous prefix beam search, which the CTC and RNN-T searches share.

`search` is the driver, `beam` one utterance's state, and `kernels` the compiled search. `lattice` gives
n-best lists and word confidences, and `neural_lm` shallow fusion with a neural LM.
"""
