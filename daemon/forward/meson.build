daemon_sources += files('flow.c', 'forward.c', 'steps.c', 'upstream.c')
