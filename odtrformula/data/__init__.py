"""Read and code the data."""
