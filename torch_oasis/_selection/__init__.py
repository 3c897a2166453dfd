"""Landmark selection: one engine, and one small file for each rule."""
