"""Quantizers, their Bussgang statistics, and what samples reveal about the ADC that made them."""
