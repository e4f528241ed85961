"""The slab interface, and one folder for each way to meet it."""
