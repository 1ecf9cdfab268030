"""What decoders are built from: attention, rotary positions, experts, caches and their arithmetic."""
