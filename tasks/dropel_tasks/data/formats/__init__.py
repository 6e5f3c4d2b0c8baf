"""One reader for each file format. Each cuts a file into pieces that read themselves."""
