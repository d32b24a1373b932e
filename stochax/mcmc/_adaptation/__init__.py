"""What warm-up learns from draws: step sizes, metrics, lengths and temperatures."""
