"""Propose forms, periods and starts, and weigh what refinement makes of them."""
