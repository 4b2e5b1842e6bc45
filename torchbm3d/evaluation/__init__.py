"""The measurement of quality and speed, for the command and the scripts."""
