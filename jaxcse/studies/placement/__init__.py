"""Where to put meters: to see every bus, and for accuracy."""
