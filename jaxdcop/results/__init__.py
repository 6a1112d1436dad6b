"""What `solve` returns, and how that is shown and explained."""
