"""DeepMIMO scenarios, one module for each version of the format."""
