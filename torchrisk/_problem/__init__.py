"""What is solved, as plain values. Nothing here runs a cost."""
