"""Tables of follow-up: the codes of the events, delayed entry, and units that have several rows."""
