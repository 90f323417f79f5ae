"""A run of any problem: setting it up, its loop, and its files."""
