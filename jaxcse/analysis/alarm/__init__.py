"""The warning that the readings cannot all be true, and the search for its likely cause."""
