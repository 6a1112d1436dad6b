"""A solver as one pure step. `step.py` defines that, and `choice.py` says which `Method` takes it for which solver."""
