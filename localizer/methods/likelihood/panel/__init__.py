"""Engine 2 of the likelihood: CSI from any panel.

`capture` reads the peaks of a capture without the map, and `paths` prepares the map's paths for
the panel. `association` scores the one against the other, and `search` finds where to do so.
"""
