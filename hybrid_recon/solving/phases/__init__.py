"""What a solve needs beyond the balanced case on a three-phase feeder."""
