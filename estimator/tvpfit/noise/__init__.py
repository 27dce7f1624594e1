"""What a reading says about the value of the model, and whether residuals bear that out."""
