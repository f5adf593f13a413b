"""Speed against peers, in one run and with equal answers. Run ``python -m bench --help``."""
