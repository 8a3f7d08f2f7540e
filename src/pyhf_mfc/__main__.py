"""``python -m pyhf_mfc`` is the ``pyhf-mfc`` command."""

from pyhf_mfc.cli import main

if __name__ == "__main__":
    main(prog_name="pyhf-mfc")
