"""From a request to a numerical problem: names resolved, priors filled in, the model compiled."""
