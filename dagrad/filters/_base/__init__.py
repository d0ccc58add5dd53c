"""What the filters are built from."""
