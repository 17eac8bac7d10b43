cli_sources += files('bridge.c', 'forward.c', 'loop.c', 'upgrade.c')
