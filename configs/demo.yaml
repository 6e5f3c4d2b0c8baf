# Should a shop start making offers, given that its mix of customers may change?
# scripts/demo simulates the log, and runs this.
command: evaluate
log: ../out/offers.csv
action: action
reward: reward
features: [x1, x2, customer]
propensity: propensity
policies:
  offers: probs:pi_
  none: always:none
baseline: none
shift: contexts
delta: [0, 0.1]
out: ../out/demo
