"""The package's version, which setup.cfg reads from here."""

PACKAGE_VERSION = "0.4.0"
