daemon_sources += files('daemon.c')
