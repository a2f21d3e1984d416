"""The one loop, and the schedules, step rules, stopping rules and starts that are given to it."""
