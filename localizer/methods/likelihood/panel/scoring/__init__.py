"""The likelihood of a capture's peaks, given a position and a clock bias."""
