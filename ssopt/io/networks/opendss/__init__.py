"""OpenDSS files, read for the circuit that they describe and never run as they stand."""
