"""The network: its data, admittances and islands."""
