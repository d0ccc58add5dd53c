"""What the methods of `analyse` are built from, and the call that runs them."""
