"""The score of a user and an item. Arrays in, arrays out, for training and serving alike."""
