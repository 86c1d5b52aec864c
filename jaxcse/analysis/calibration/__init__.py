"""Estimating parameters of the network and of the meters, together with the states."""
