from jaxslots.cli.main import main

raise SystemExit(main())
