"""Frames, animations and summary sheets, from plain arrays."""
