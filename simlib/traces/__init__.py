"""Recorded arrivals and channels: reading them as people save them, and fitting a model."""
