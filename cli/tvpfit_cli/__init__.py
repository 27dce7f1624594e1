"""The `tvpfit` command. Internal."""
