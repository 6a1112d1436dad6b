"""Studies: many independent runs of several solvers on several problems.

`runner.run` is the entry point. It checks its arguments (`cases`, `description`), divides the runs into chunks that fit
the devices (`devices`), computes each chunk as a batch (`batch`), and saves it (`storage`, `manifest`).
"""
