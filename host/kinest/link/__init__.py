"""Talking to boards: frames, commands, the bootloader and the check-up."""
