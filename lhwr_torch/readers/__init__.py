"""From files and from other libraries' objects to tables and edge lists."""
