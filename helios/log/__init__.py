"""The log through which the roles talk: one `interface`, implemented on Kafka, on SQLite and in memory."""
