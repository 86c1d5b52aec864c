"""The attempts that solve.py makes, each of which is compiled on its own."""
