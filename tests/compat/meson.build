executable('reentrancy', 'programs/reentrancy.c', dependencies: dependency('threads'))
executable('steps', 'programs/steps.c')
if get_option('b_sanitize') == 'none'
  executable('steps-static', 'programs/steps.c', link_args: '-static')
endif

liburing = dependency('liburing', required: get_option('tests'))
if liburing.found()
  executable('uring', 'programs/uring.c', dependencies: liburing)
endif
