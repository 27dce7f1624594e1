"""The HTTP service. It checks and stores requests and serves answers; it never estimates. Internal."""
