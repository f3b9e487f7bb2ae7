"""The objective of predicting ratings: squared error on those that were given."""
