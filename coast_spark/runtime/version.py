"""The package's version. docs/releases.md says what its parts mean, and which stored formats go with it."""

__version__ = "0.4.0"
