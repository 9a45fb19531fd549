"""Checked Python around the kernels: draw a sample path, run policies on it, count what happens."""

# Raise this when a change alters any stored count, so that cached pieces are not reused.
VERSION = 1
