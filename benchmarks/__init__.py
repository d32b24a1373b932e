"""Races against peer libraries. See docs/performance.md."""
