"""From a file, however it was saved, to cells of text. Tables and contact traces are read alike."""
