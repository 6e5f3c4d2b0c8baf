# The learned policy's action for each row. Run learn.yaml first.
command: apply
policy: ../out/learn/policy.json
contexts: ../out/log.csv
out: ../out/actions.csv
