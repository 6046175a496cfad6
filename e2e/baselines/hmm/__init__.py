"""GMM-HMM recognisers, and the hybrid and tandem systems that add a neural network.

Start with `recipe` for training and `recognizer` for decoding. The main parts are:
    lexicon, graph, tying     pronunciations, training graphs, decision-tree state tying
    gmm, trellis, training    Gaussian mixtures, forward-backward and Viterbi, re-estimation
    transforms, mmi           LDA+MLLT and fMLLR, discriminative training
    low_frame_rate, hybrid    the states and the network of a hybrid system, which `e2e.training` trains
    lexicon_tree, decoder     the decoding graph, and token passing over it
    lattice, rescoring        word lattices, and lattice rescoring
"""

from e2e.baselines.hmm.config import HmmConfig
from e2e.baselines.hmm.map_adaptation import adapt_hmm
from e2e.baselines.hmm.recipe import train_hmm

__all__ = ["HmmConfig", "adapt_hmm", "train_hmm"]
