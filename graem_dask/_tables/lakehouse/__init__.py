"""Delta and Iceberg tables. Only their metadata is read here: workers read the Parquet files."""
