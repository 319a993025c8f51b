"""What a stream is expected to do: its calendar, cycles, trend and noise."""
