"""The radii of fused and tracked fixes, and the delays of the stations against each other."""
