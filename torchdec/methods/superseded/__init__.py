"""Our earlier defaults. They stay for the programs and checkpoints that name them, and nothing else uses them."""
