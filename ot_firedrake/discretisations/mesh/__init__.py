"""Firedrake assembles the forms on a mesh: any form, and the yardstick for the other discretisations."""
