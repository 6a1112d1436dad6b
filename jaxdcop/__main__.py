from jaxdcop.cli import main

raise SystemExit(main())
