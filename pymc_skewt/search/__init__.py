"""Which starts and models to try. mixture/ takes `plan`, `fitting`, `progress`, `automatic`."""
