"""The posterior under given hypotheses, by a nested Laplace approximation. `laplace.py` puts the parts in order."""
