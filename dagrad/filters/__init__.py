"""Sequential methods, one in each file, and the one loop that cycles them."""
