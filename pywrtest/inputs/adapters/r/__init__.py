"""R's fits, and the messages that carry them, whichever language is the host."""
