"""Sample, maximise, test identifiability and draw from the prior. Nothing here knows a particular model."""
