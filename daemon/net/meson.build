daemon_sources += files(
  'cgroup.c',
  'guard.c',
  'holder.c',
  'inspect.c',
  'own_syn.c',
  'raw.c',
  'repair.c',
  'route.c',
  'rule_dump.c',
  'rules.c',
  'secret.c',
)
