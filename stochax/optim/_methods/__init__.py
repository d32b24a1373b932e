"""The local methods."""
