"""Models and problems in the formats of systems biology, as ordinary requests."""
