"""`graem-bayes`: Gibbs sampling of the same model, on the same half-step."""
