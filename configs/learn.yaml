# Rules that set the limit with the best worst case. Run simulate.yaml first.
command: learn
log: ../out/log.csv
action: action
reward: reward
features: [x1, x2, history]
propensity: propensity
delta: 0.05
policy_class: tree
out: ../out/learn
