"""How engine 1 scores CSI."""
