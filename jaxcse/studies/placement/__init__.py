"""Where to put PMUs."""
