"""The paper's Figs. 1 to 3 and Tables I and II. Run `python -m benchmarks.paper [--full]`."""
