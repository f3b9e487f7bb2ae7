"""The linear system of a half-step: a loss, a prior and a row solver."""
