"""The one reader of users' tables: from files to batches of exact ids and numbers."""
