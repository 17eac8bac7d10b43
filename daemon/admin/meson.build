daemon_sources += files('admin.c', 'peers.c', 'request.c', 'session.c')
