//! What Redis 8.2 or Valkey 9.1 has and this server may lack. Rules may name it, so that theirs load.

/// Commands, subcommands and categories.
const NAMES: &str = "
    asking client|import-source cluster clusterscan failover memory|malloc-stats memory|purge
    module|load module|loadex module|unload psync readonly readwrite replicaof slaveof vadd vcard
    vdim vemb vgetattr vinfo vismember vlinks vrandmember vrem vsetattr vsim @cms @cuckoo @tdigest
    @timeseries @topk";

/// How the names begin in whole families that are missing.
const FAMILIES: &str = "cf. cluster| cms. ft. _ft. search. tdigest. timeseries. topk. ts.";

/// `name` is in lower case.
pub(super) fn is_foreign(name: &str) -> bool {
    NAMES.split_whitespace().any(|known| known == name)
        || FAMILIES.split(' ').any(|start| name.len() > start.len() && name.starts_with(start))
}
