"""The model of an unbalanced feeder."""
