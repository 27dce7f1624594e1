"""From a posterior to what the user reads: bands, predictions, warnings, and the settings chosen."""
