"""How a module is run: the engines, and the chunks and ranks that they are given work in."""
