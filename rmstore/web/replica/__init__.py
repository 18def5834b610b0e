"""The state of one service process: its maps in memory, its threads and its metrics."""
