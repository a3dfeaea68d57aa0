# twemproxy in front of three Pinions, as a cache. See docs/operations.md.
# Start with: nutcracker -c nutcracker.yml -a 127.0.0.1
pinion:
  listen: 127.0.0.1:22121
  redis: true
  hash: murmur
  distribution: ketama
  # Keys with the same text between braces share a server.
  hash_tag: "{}"
  timeout: 1000
  # A dead server's keys move to the others. Set this to false if a stale value is worse than an error.
  auto_eject_hosts: true
  server_failure_limit: 2
  server_retry_timeout: 30000
  # More than one would let a client's pipelined commands overtake each other.
  server_connections: 1
  # Address, port, weight and name. Keys follow the name, so an address can change.
  servers:
    - 127.0.0.1:7001:1 pinion-1
    - 127.0.0.1:7002:1 pinion-2
    - 127.0.0.1:7003:1 pinion-3
