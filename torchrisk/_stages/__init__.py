"""The search methods. A stage proposes points; it knows nothing of clocks, files or ranks."""
