"""The engine for gains under a shift, the other sets, hidden causes, segments and targets."""
