"""Linear models: their objectives, their exact optimum, and a compiled kernel for their local steps."""
