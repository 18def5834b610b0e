"""Outside file formats."""
