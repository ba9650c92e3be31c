"""What watches a search from outside: TensorBoard, the progress bar, callbacks, checkpoints."""
