"""Studies of many scans: power flow, simulation and Monte Carlo."""
