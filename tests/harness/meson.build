executable('delay-line', 'delay_line.c', build_by_default: cmocka.found())
executable('syn-flood', 'syn_flood.c', include_directories: includes, build_by_default: cmocka.found())
