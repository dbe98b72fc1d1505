"""What people call: fits, batches and saved fits."""
