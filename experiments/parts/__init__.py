"""Constraints, integers and noise, beside the peers: python -m experiments.parts"""
