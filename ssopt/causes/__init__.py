"""Why readings do not fit: a bad meter, a wrong parameter, or a branch in the wrong status."""
