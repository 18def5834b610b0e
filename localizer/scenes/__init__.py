"""Several stations and several moments together: fusing captures, and tracking devices.

`locating.SceneLocalizer` is the way in. `filter` holds the Bayesian filter that does both, and
`calibration` gives its fixes their radii.
"""
