"""The ready-made gateway: phones and backends speak HTTP to it, and it speaks to the broker."""
