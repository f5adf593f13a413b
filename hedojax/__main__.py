from hedojax.cli import main

raise SystemExit(main())
