"""Local Dask clusters for the tests."""

# A scheduler takes port 8787 even without a dashboard, and tests run side by side.
ANY_PORT = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
