"""Text, tables, expressions and images, read as people save them."""
