"""The outer iterations, and the line search that they share."""
