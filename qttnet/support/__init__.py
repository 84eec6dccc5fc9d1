"""What every layer needs, and no physics: errors, memory, progress, files and executors."""
