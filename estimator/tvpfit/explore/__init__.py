"""The exact posterior of a model in which nothing is random but the readings: its optima, and a sample."""
