"""Methods that analyse one window, one in each file."""
