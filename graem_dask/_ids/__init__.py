"""Users' and items' ids, and the map between them and the rows of a data set or a model."""
