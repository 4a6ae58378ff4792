"""python -m meg_nb, which is the meg-nb command."""

from meg_nb.cli import main

raise SystemExit(main())
