executable('delay-line', 'delay_line.c')
