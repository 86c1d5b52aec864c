"""What a network leaves unknown besides its voltages: its controls, and what its sources feed."""
