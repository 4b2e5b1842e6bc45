"""What the command and the scripts share in order to measure the library."""
