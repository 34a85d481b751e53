"""The objects that the tests return, and how they are printed and plotted."""
