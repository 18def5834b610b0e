"""Wireless InSite projects."""
