"""Describing a board, and building its images and MicroPython modules."""
