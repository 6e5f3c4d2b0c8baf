# How far do the sites differ from each other? Run simulate.yaml first.
command: calibrate
log: ../out/log.csv
action: action
reward: reward
features: [x1, x2, history]
propensity: propensity
by: site
out: ../out/calibrate
