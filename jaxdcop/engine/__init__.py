"""Running a solver through a schedule: one interface, `method.Method`, and two loops that run it."""
