"""Propose a form for each curve and a model for each column's noise, and compare them by their evidence."""
