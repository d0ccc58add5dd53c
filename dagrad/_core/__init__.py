"""What everything needs: statuses, input checks, limits, pytree algebra and whole-file writes."""
