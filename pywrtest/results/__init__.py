"""What the tests return, in text and in pictures."""
