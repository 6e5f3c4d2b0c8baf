"""The task graphs that learn a policy and apply a saved one."""
