"""The posterior as a weighted mixture, and all that is worked out from it: bands, members and predictions."""
