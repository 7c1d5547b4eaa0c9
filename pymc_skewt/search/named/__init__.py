"""The search for one model that the user has named. mixture/ takes `options` and `fitting`."""
