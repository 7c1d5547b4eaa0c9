"""One run from one start. search/ takes `objective`, `rows` and `runs`; mixture/ `curvature`."""
