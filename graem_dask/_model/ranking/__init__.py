"""Implicit ALS (Hu, Koren and Volinsky 2008) with graph regularisation: confidence-weighted least
squares over all user-item pairs. An *event* is an observed interaction, such as a click."""
