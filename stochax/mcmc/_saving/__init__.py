"""Saving a run: the file's schema, older formats, and the check that a file is of this run."""
