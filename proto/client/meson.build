proto_sources += files('attempt.c', 'opening.c', 'race.c', 'receive.c', 'winner.c')
