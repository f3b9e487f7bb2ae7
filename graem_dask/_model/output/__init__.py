"""What a fit hands over, and how it is written."""
