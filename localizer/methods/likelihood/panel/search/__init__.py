"""Where to score: screen every cell, shortlist the likely ones, and sample around them."""
