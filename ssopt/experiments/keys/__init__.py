"""The tables of a spec, and their keys."""
