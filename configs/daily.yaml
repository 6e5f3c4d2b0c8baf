# Each morning: is yesterday's worst case still above zero? docs/schedules.md makes its log.
command: evaluate
log: ../out/daily/log
window: 1d
action: action
reward: reward
features: [x1, x2]
propensity: propensity
policies:
  target: probs:pi_
delta: [0, 0.05]
gates:
  - target > 0 at 0.05
runs: ../out/daily/runs
