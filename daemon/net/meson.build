daemon_sources += files('guard.c', 'inspect.c', 'raw.c', 'repair.c', 'route.c', 'secret.c')
