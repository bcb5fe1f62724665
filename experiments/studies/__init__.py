"""Worked studies, each short enough to copy from."""
