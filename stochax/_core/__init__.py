"""Mechanisms that every family of methods shares. Nothing here is public."""
