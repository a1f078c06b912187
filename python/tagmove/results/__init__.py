"""Labelled results, summaries, criteria and storage. Nothing here knows an engine."""
