"""Chains in compiled code: starting them, warming them up, and keeping their draws."""
