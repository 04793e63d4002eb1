"""MATPOWER cases, read as data: no file is ever run."""
