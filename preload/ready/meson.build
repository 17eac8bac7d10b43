preload_sources += files(
  'epoll.c',
  'poll.c',
  'select.c',
  'watch.c',
)
