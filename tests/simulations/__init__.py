"""The slow simulations behind docs/evidence.md.

Each case writes its figures to figures/, with the commit that made them and the seconds it took.
After a change, run the files or the cases that it can move, in one process, as they use every core:

    pytest -m slow tests/simulations/test_skewed_coverage.py -k rounded
    python tools/accuracy_page.py

Then commit the figures and the page. A known shortfall is a strict expected failure, or is listed
in its grid's `KNOWN_SHORTFALLS`, so that a run fails if one appears and also if one is mended.
"""
