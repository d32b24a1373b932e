"""What warm-up learns from draws: step sizes and metrics."""
