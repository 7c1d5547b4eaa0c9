"""Which starts and models to try. mixture/ takes `options`, `fitting`, `progress`, `automatic`."""
