"""Unbalanced feeders: their tables, their admittances and their power flow."""
