executable('reentrancy', 'programs/reentrancy.c', dependencies: dependency('threads'))

liburing = dependency('liburing', required: get_option('tests'))
if liburing.found()
  executable('uring', 'programs/uring.c', dependencies: liburing)
endif
