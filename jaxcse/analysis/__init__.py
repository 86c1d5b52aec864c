"""Studies built on the estimator: power flow, simulation, observability, bad data, Monte Carlo."""
