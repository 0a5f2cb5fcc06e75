"""What a tariff is published and judged by: its rating table, and its scores on other rows."""
