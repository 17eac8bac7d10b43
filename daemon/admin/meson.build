daemon_sources += files('admin.c', 'request.c', 'session.c')
