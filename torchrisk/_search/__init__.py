"""The loop, with its best point and its budget, and the interface that methods plug into."""
