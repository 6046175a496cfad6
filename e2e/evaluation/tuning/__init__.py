"""Choosing the search weights on a dev set."""
