"""Compiled building blocks: SIMD vectors, the FFT, and many-input many-output filters."""
