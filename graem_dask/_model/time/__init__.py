"""What a ranking model learns from the times of events: trend, order, and the terms' weights."""
