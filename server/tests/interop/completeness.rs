//! Pinion has every command, subcommand and option that Valkey or Redis documents, but for a list.

use std::collections::BTreeSet;

use pinion_protocol::Opcode;

use crate::peers::{Peer, VALKEY};
use crate::support::*;

const CLUSTER: &str = "cluster* asking readonly readwrite";
const REPLICATION: &str = "replicaof slaveof psync failover";

/// What Pinion lacks, and why. An option follows its command after a colon, and `*` ends a prefix.
const LEFT_OUT: &[(&str, &str)] = &[
    (CLUSTER, "there is no cluster"),
    (REPLICATION, "there is no replication"),
    ("client|import-source shutdown:ABORT shutdown:FAILOVER", "they serve replication"),
    ("cf.* cms.* tdigest.* topk.*", "RedisBloom's other types are missing"),
    (
        "vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrem vsetattr vsim",
        "vector sets are missing",
    ),
    ("module|load* module|unload", "no module can be loaded"),
    ("memory|malloc-stats memory|purge", "they are about jemalloc"),
    (
        "commandlog|get:LARGE-* commandlog|len:LARGE-* commandlog|reset:LARGE-*",
        "no sizes are logged",
    ),
    ("bgsave:CANCEL", "a snapshot runs to its end"),
    ("client|kill:NOT-* client|list:NOT-*", "filters on clients cannot be negated"),
    (
        "client|kill:NORMAL client|kill:MASTER client|kill:PRIMARY client|kill:SLAVE \
         client|kill:REPLICA client|kill:PUBSUB client|list:NORMAL client|list:MASTER \
         client|list:REPLICA client|list:PUBSUB",
        "they work, but are declared as the value of TYPE",
    ),
];

fn matches(pattern: &str, name: &str) -> bool {
    match pattern.strip_suffix('*') {
        Some(prefix) => name.starts_with(prefix),
        None => name.split(':').next() == Some(pattern) || name == pattern,
    }
}

/// The names of the commands and of their options.
fn vocabulary(mut client: Client) -> BTreeSet<String> {
    fn add_options(command: &str, arguments: &[Argument], names: &mut BTreeSet<String>) {
        for Argument { token, form, .. } in arguments {
            // `MIGRATE` has an empty one, in the place of its key.
            let token = token.iter().filter(|token| !token.is_empty());
            names.extend(token.map(|token| format!("{command}:{}", token.to_uppercase())));
            if let Form::Choice(parts) | Form::Block(parts) = form {
                add_options(command, parts, names);
            }
        }
    }
    let mut names = BTreeSet::new();
    for command in declarations(&mut client) {
        add_options(&command.name.to_lowercase(), &command.arguments, &mut names);
        names.insert(command.name.to_lowercase());
    }
    names
}

#[test]
fn all_that_is_missing_is_left_out_for_a_reason() {
    let ours = vocabulary(Server::start(1, "").client_in(Resp3));
    let peers = [Peer::start(VALKEY), Peer::start_with_modules(&[])];
    let theirs = BTreeSet::from_iter(peers.iter().flat_map(|it| vocabulary(it.client_in(Resp3))));
    assert!(theirs.contains("xadd:ACKED") && theirs.contains("geosearch:BYPOLYGON"));
    let mut missing = Vec::from_iter(theirs.difference(&ours));
    let mut needless = Vec::new();
    for pattern in LEFT_OUT.iter().flat_map(|(patterns, _)| patterns.split(' ')) {
        let count = missing.extract_if(.., |name| matches(pattern, name)).count();
        needless.extend((count == 0).then_some(pattern));
    }
    assert!(missing.is_empty() && needless.is_empty(), "add {missing:?}; unlist {needless:?}");
}

/// `differential` sends their binary forms. Those of search answer that it is not supported.
#[test]
fn every_opcode_has_its_command_but_for_cluster_and_replication() {
    let ours = vocabulary(Server::start(1, "").client_in(Respb));
    let is_left_out = |name: &str| {
        [CLUSTER, REPLICATION].iter().flat_map(|all| all.split(' ')).any(|it| matches(it, name))
    };
    let names = Opcode::all().map(|opcode| opcode.name().to_lowercase());
    assert_eq!(
        Vec::from_iter(names.filter(|name| !ours.contains(name) && !is_left_out(name))),
        [""; 0]
    );
}
