"""How engine 1 scores CSI. It only serves stored models, since engine 2 trains all new ones."""
