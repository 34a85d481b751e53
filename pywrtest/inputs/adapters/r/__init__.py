"""Reading fits from R, and the messages that carry them, whether R or Python is the host."""
