"""How engine 1 scores CSI.

`coherent` is the main score, and `steadiness` corrects it for paths that do not fade. `association`
is a second score, which tolerates a wrong map and works on the paths that `peaks` finds. All of
them read the capture through `spectrum`.
"""
