"""Checked tagging data and the file readers. Nothing here knows a model."""
