"""Deterministic adaptive rules: panels on a line, and boxes in two or three dimensions."""
