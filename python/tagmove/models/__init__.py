"""One module for each Stan program: its options, Stan data, labels and simulator."""
