"""The model: matrix factorisation with L2 and graph regularisation, fitted by alternating least
squares (ALS), inside an EM loop that prunes the graphs' edges.

Start with `algorithm.py` for the EM loop, and `system/half_step.py` for the ALS update. `rating/`
is ALS on explicit ratings, and `ranking/` is implicit ALS (Hu, Koren and Volinsky 2008). The
*ridge* is the strength of the L2 regularisation, and *PMF* (probabilistic matrix factorisation) is
the fit with no graph.
"""
