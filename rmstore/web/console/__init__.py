"""The read-only console. Its pages are made on the server, run no script and load nothing else."""
