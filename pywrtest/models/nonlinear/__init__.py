"""Least-squares fits of a user's own mean function."""
