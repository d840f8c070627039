"""What a train is shown. Each observation is a row of float32, written by a kernel from the shared arrays."""
