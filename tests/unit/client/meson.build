client_bench = files('bench.c')

unit_tests += {
  'client-handshake': {'sources': [files('handshake.c', 'timeline.c'), client_bench]},
  'client-random': {'sources': [files('random.c', '../../fuzz/client.c'), client_bench]},
}
