"""Violation probabilities too small to simulate plainly. docs/methods.md explains the method."""
