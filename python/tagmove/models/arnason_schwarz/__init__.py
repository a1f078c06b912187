"""The Arnason-Schwarz multistate capture-recapture model."""
