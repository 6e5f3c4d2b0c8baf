"""The engine for values under the joint set around the log, and for all with no shift."""
