"""Builds a data set from tables: ids into nodes, features into graphs, rows into CSR."""
