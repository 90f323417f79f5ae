"""Small parts that several folders share, and that know nothing of workers or methods."""
