"""Readers: from a file in any of the usual formats to a series."""
