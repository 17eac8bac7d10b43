executable('delay-line', 'delay_line.c', build_by_default: cmocka.found())
