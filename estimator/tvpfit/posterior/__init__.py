"""One kind of posterior, from the filter or from refinement, and running it on."""
