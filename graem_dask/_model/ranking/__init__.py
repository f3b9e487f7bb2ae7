"""The objective of ranking: weighted least squares over every pair, with an event or not."""
