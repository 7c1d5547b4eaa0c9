"""Searches that choose the model too. mixture/ takes `choice` and `classes`."""
