"""Presenting results: console tables, significance tests between systems, charts and the HTML report."""
