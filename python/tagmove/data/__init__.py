"""The checked, immutable data classes, each with a typed inside for the models. Nothing here knows a model."""
