"""What warm-up learns for a kernel, and in which windows."""
