proto_sources += files('admission.c', 'answer.c', 'cookie.c', 'half_open.c', 'keyed.c', 'opening.c')
