"""The door: formulas, frames, options and other libraries' fits become one `Problem`."""
