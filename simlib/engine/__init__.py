"""Checked Python around the kernels: draw a sample path, run policies on it, count what happens."""

# Raise this when a change alters any count or rare-event estimate, so that no cached one is reused.
VERSION = 1
