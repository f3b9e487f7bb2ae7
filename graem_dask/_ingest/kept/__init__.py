"""Incremental ingest: a nightly run parses only new files, and merges them with kept rows.

    new files --parse, sort--> a new piece --+
                               kept pieces --+--merge--> tonight's data set

A *piece* has the raw rows of some files, as CSR by user and by item. The *index* says what parsing
each file found, and which piece has its rows.
"""
