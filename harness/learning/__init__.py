"""Races layers at training a model: the task, the loop, the judge, and what the results show."""
