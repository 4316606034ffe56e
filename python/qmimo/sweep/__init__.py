"""Monte Carlo sweeps.

`settings` -> `plan` -> `runner.run` -> a row of metrics for each point -> `tables`, `figures`
"""
