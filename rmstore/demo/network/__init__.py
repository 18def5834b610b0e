"""The demo of three stations that follow one walking phone."""
