"""One third-party client a module."""
