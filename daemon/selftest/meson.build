daemon_sources += files('exchange.c', 'loopback.c', 'rig.c', 'self_test.c')
