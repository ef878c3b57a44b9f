"""Text, xlsx and Parquet files as tables. ``_grid.py`` chooses the reader."""
