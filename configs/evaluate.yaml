# A bold limit earns more than a careful one. Does it still, if the world shifts?
# Run simulate.yaml first.
command: evaluate
log: ../out/log.csv
action: action
reward: reward
features: [x1, x2, history]
propensity: propensity
policies:
  bold: always:top
  careful: always:medium
baseline: careful
delta: [0, 0.01, 0.05]
out: ../out/evaluate
