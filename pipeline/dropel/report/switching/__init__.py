"""What a switch of policy gains: the sentences, tables and curves."""
