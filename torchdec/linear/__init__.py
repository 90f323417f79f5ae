"""Linear models: their exact optimum, and a compiled kernel for their local steps."""
