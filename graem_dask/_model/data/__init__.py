"""What a fit works on, in blocks on the workers: the ratings, the graphs and the factors."""
