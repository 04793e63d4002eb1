"""The models of a balanced, positive-sequence network."""
