"""The ALS training loop, the phases that are made of it, and what is measured along the way."""
