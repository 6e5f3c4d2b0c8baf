# Writes the log that the other job files read: credit limits, with rare large losses.
# Paths are relative to this file.
command: simulate
scenario: rare-losses
rows: 20000
environments: 5
out: ../out/log.csv
