daemon_sources += files('inspect.c', 'raw.c', 'repair.c', 'route.c', 'secret.c')
