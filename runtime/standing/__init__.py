"""A coordinator that stays up between runs, and the commands that hand it theirs.

`server` takes runs from the queue, `attempt` conducts one, and `client` is the side of the command. They
meet only in the federation's folder: in the queue, and in each run's `feed`.
"""
