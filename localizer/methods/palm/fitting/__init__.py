"""How a PALM model is learned from survey cells and adapted to labelled captures."""
