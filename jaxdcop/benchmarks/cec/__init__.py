"""The CEC2006 problems. Those in `mixed` have equalities, and those in `inequality_only` have none."""
