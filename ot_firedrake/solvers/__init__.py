"""Outer iterations, and the driver that runs them from coarse to fine."""
