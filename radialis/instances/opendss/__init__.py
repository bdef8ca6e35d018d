"""Unbalanced feeders from OpenDSS scripts, and answers back to them."""
