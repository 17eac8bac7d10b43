executable('reentrancy', 'programs/reentrancy.c', dependencies: dependency('threads'))
executable('steps', 'programs/steps.c')
if get_option('b_sanitize') == 'none'
  executable('steps-static', 'programs/steps.c', link_args: '-static')

  counting_wrapper = shared_library('counting-wrapper', 'programs/counting_wrapper.c')
  redirected = executable(
    'redirected',
    'programs/redirected.c',
    link_with: [libinspace, counting_wrapper],
    link_args: '-Wl,-z,now',
  )
  test('redirected', redirected)
endif

liburing = dependency('liburing', required: get_option('tests'))
if liburing.found()
  executable('uring', 'programs/uring.c', dependencies: liburing)
endif
