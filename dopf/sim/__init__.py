"""Tasks, the interface of a policy, rollouts and metrics."""
