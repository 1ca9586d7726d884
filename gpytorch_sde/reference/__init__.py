"""The algorithms in plain torch, for any device and any order of derivative, and a dense oracle."""
