"""The verdict on a run: its warnings and its report."""
