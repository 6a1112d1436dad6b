"""What a user defines: functions, bounds, variables and schedules; and the points and spaces that solvers see."""
