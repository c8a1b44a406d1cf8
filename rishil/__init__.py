"""rishil"""
