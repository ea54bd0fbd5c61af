"""Step 4: records on disk, and the table that is made from them."""
