"""The checkpoint file: its bytes, its fields, whose it is, and its earlier versions."""
