"""What running several fits at once needs: thread-safe warnings, and work done only once."""
