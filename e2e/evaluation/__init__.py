"""Measuring recognisers: WER scoring, the evaluation harness, tuning of search weights, and reports."""
