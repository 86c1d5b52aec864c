"""The objective can have several minima, and steps find only the one on their own side. These
modules tell where another may lie, and which of two is the better."""
