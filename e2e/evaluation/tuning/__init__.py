"""Tuning the search weights, such as the LM weight and the length bonus, on a dev set."""
