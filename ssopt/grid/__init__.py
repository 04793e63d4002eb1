"""The network, its admittances and its power flow."""
