"""What goes on the log and between processes: the envelope, each topic's messages, and the catalog."""
