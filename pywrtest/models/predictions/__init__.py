"""Any model's predictions of rows that it was not fitted to. Nothing is estimated."""
