# Does a bold limit, or a careful one, beat the policy that made the log? Run simulate.yaml first.
command: evaluate
log: ../out/log.csv
action: action
reward: reward
features: [x1, x2, history]
policies:
  bold: always:top
  careful: always:medium
delta: [0, 0.01, 0.05]
out: ../out/evaluate
