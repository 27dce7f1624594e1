"""One form and one start give one local posterior."""
