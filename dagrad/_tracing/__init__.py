"""What dagrad does to a user's function: how it is called, compiled and differentiated."""
