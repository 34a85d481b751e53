"""One module for each library whose fits can be tested."""
