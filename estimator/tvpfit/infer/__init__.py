"""From a problem to its posterior: the filter, refinement, and the choice of what was left open."""
