"""The look-elsewhere effect: how often background alone gives such an excess anywhere in a scan.

*Global toys* are background-only experiments that are fitted under every hypothesis. Each
hypothesis' own pool turns their R'(s0) into local p-values, and the distribution of the smallest of
those gives the global p-value, and the local p-value that a global threshold amounts to.
"""
