"""Decides which scenarios each pass uses. It never runs the cost itself."""
