daemon_sources += files('crossing.c', 'forward.c', 'onward.c')
