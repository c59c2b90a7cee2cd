from odtrformula.cli import main

raise SystemExit(main())
