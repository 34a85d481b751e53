"""The bootstrap loop, and the ways to draw errors."""
