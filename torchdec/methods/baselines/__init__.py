"""The methods of the literature, one in each file."""
