"""Equations: parse, check, differentiate and compile; and the catalogue."""
