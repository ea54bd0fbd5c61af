"""The flags of each command. Nothing here imports anything heavy, so --help is instant."""
