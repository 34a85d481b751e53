"""The one source of the version; `make version` copies it to the R package and the citation."""

__version__ = "0.3.0"
