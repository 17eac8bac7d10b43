proto_sources += files('leg.c', 'opening.c', 'race.c', 'receive.c', 'winner.c')
