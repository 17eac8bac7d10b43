# One libFuzzer target for each entry: NAME.c, linked with proto/. An entry may name more
# 'sources' and 'dependencies'. Inputs in seeds/NAME/ and words in NAME.dict are used if present.
fuzzers = {}
fuzzers += {'admin': {'dependencies': [daemon]}}
fuzzers += {'agreement': {'sources': 'support/transparent.c'}}
fuzzers += {'peer_list': {'dependencies': [common]}}
fuzzers += {'record': {}}
fuzzers += {'record_reader': {'dependencies': [preload_layers, cipher]}}
fuzzers += {'config': {'dependencies': [daemon]}}
fuzzers += {'server_list': {'dependencies': [common]}}
fuzzers += {'whitelist_file': {'dependencies': [daemon]}}
fuzzers += {'client': {'sources': client_bench}}
fuzzers += {'control': {'dependencies': [daemon]}}
fuzzers += {'executable': {}}
fuzzers += {'frames': {'sources': stream_transcript}}
fuzzers += {'machine_code': {'sources': machine_code_sources, 'dependencies': [common]}}
fuzzers += {'segment': {}}
fuzzers += {'server': {'sources': [sample_listener, 'support/transparent.c']}}
fuzzers += {'settings': {}}

foreach name, fuzzer : fuzzers
  sources = [name + '.c', fuzzer.get('sources', [])]
  dependencies = [ipc, wrap, fuzzer.get('dependencies', [])]
  if get_option('fuzzers')
    executable('fuzz-' + name, sources, dependencies: dependencies, link_args: '-fsanitize=fuzzer')
  else
    # Every build compiles them, so that they follow the code that they test.
    static_library('fuzz-' + name, sources, dependencies: dependencies)
  endif
endforeach
