"""The regularised least-squares system of an ALS half-step: a loss, a prior and a row solver."""
