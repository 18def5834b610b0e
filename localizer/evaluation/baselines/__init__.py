"""The simpler methods that an evaluation compares PALM and the likelihood with."""
