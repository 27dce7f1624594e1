"""What tests and benchmarks use to start real servers and to talk to them."""
