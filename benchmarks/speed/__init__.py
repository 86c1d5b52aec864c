"""The speed benchmark. `make bench` runs it, and docs/performance.md explains it."""
