"""NVIDIA's Parakeet: a FastConformer encoder with a CTC head, or with a transducer (RNN-T or TDT)."""
