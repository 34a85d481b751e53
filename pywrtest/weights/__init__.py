"""Weight functions: directions, bases, and the families of `spec_test`."""
