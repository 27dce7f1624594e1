"""Ways to write a curve with a few numbers, one to a file."""
