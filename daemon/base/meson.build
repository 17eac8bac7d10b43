daemon_sources += files('config.c', 'confine.c', 'log.c', 'monitor.c', 'privilege.c')
