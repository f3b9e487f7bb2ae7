"""Top-k lists: for users under their rules, with explanations, and of similar items."""
