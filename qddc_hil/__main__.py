"""``python -m qddc_hil`` is the ``qddc`` command."""

from qddc_hil.cli.main import main

if __name__ == "__main__":
    main()
