"""The pages that a coordinator shows while it is up, and the HTTP server behind them."""
