"""Readers of tables: CSV text, Arrow and Parquet."""
