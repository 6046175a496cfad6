"""Hidden Markov models with Gaussian mixtures, and their hybrid and tandem forms."""

from e2e.baselines.hmm.config import HmmConfig
from e2e.baselines.hmm.personal import adapt_hmm
from e2e.baselines.hmm.recipe import train_hmm

__all__ = ["HmmConfig", "adapt_hmm", "train_hmm"]
