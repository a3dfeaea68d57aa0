//! Concurrent transactions are strictly serializable: they could have run one at a time, in an order
//! that agrees with real time.
//!
//! Each transaction appends to some lists and reads the lengths of others. A length tells exactly
//! which appends came before, so the replies give the dependencies between all transactions. Those
//! and the order in real time must not form a cycle.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use crate::support::*;

const LISTS: usize = 12;
const CLIENTS: usize = 8;
const TRANSACTIONS_EACH: usize = 400;

/// Calls RPUSH on each key whose argument is 1, and LLEN on the others.
const SCRIPT: &str = "local lengths = {} for at, key in ipairs(KEYS) do \
    if ARGV[at] == '1' then lengths[at] = redis.call('rpush', key, 'x') \
    else lengths[at] = redis.call('llen', key) end end return lengths";

struct Transaction {
    /// Readings of a counter that all clients share, before it was sent and after its reply.
    began: usize,
    ended: usize,
    steps: Vec<Step>,
}

#[derive(Clone, Copy)]
struct Step {
    list: usize,
    appends: bool,
    /// The list's length afterwards.
    len: usize,
}

/// The commands for these steps, in one of the forms that the server routes differently. The last
/// reply holds the lengths.
fn commands(steps: &[Step], form: u8) -> Vec<String> {
    let plain = steps.iter().map(|step| match step.appends {
        true => format!("RPUSH list{} x", step.list),
        false => format!("LLEN list{}", step.list),
    });
    let script = |start: &str| {
        let keys = String::from_iter(steps.iter().map(|step| format!(" list{}", step.list)));
        let kinds = String::from_iter(steps.iter().map(|it| format!(" {}", u8::from(it.appends))));
        vec![format!("EVAL \"{start}{SCRIPT}\" {}{keys}{kinds}", steps.len())]
    };
    let last = match form {
        0 => return script(""),
        1 => return script("local unconfined = redis.call "),
        2 => Some("SELECT 0"),
        3 => Some("CONFIG SET timeout 0"),
        5.. if steps.len() == 1 => return plain.collect(),
        _ => None,
    };
    let rest = last.into_iter().chain(["EXEC"]).map(String::from);
    let watch = (form == 4).then(|| "WATCH untouched".into());
    watch.into_iter().chain(["MULTI".into()]).chain(plain).chain(rest).collect()
}

fn run_client(client: &mut Client, seed: u64, clock: &AtomicUsize) -> Vec<Transaction> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut run_one = || {
        let count = random.usize(1..5);
        let lists = random.choose_multiple(0..LISTS, count).into_iter();
        let mut steps =
            Vec::from_iter(lists.map(|list| Step { list, appends: random.bool(), len: 0 }));
        let began = clock.fetch_add(1, SeqCst);
        let reply = client.pipeline(&commands(&steps, random.u8(..10))).pop().unwrap();
        let ended = clock.fetch_add(1, SeqCst);
        let lengths = if let Value::Integer(_) = reply {
            std::slice::from_ref(&reply)
        } else {
            reply.items()
        };
        for (index, step) in steps.iter_mut().enumerate() {
            step.len = lengths[index].integer() as usize;
        }
        Transaction { began, ended, steps }
    };
    (0..TRANSACTIONS_EACH).map(|_| run_one()).collect()
}

fn is_strictly_serializable(history: &[Transaction]) -> bool {
    // The graph's nodes are the transactions, and then the readings of the clock.
    let tick = |reading: usize| history.len() + reading;
    let nodes = tick(2 * history.len());
    let mut edges = Vec::from_iter((tick(1)..nodes).map(|node| (node - 1, node)));
    let steps =
        || (0..).zip(history).flat_map(|(at, it)| it.steps.iter().map(move |&step| (at, step)));
    let mut appenders = HashMap::new();
    for (at, step) in steps().filter(|(_, step)| step.appends) {
        if appenders.insert((step.list, step.len), at).is_some() {
            return false;
        }
    }
    for (at, step) in steps() {
        let seen = step.len - usize::from(step.appends);
        match appenders.get(&(step.list, seen)) {
            Some(&before) => edges.push((before, at)),
            None if seen > 0 => return false,
            None => {}
        }
        edges.extend(appenders.get(&(step.list, step.len + 1)).map(|&after| (at, after)));
    }
    for (at, transaction) in history.iter().enumerate() {
        edges.extend([(tick(transaction.began), at), (at, tick(transaction.ended))]);
    }
    is_acyclic(nodes, &edges)
}

/// Removes nodes that nothing leads to, for as long as there are any.
fn is_acyclic(nodes: usize, edges: &[(usize, usize)]) -> bool {
    let (mut successors, mut inbound) = (vec![Vec::new(); nodes], vec![0; nodes]);
    for &(from, to) in edges {
        successors[from].push(to);
        inbound[to] += 1;
    }
    let mut free = Vec::from_iter((0..nodes).filter(|&node| inbound[node] == 0));
    while let Some(node) = free.pop() {
        for &next in &successors[node] {
            inbound[next] -= 1;
            free.extend((inbound[next] == 0).then_some(next));
        }
    }
    inbound.iter().all(|&count| count == 0)
}

#[test]
fn transactions_and_scripts_are_strictly_serializable() {
    for shards in [2, 3, 16] {
        let (server, clock) = (Server::start(shards, ""), &AtomicUsize::new(0));
        let history = thread::scope(|scope| {
            let clients = Vec::from_iter((0..CLIENTS).map(|number| {
                let mut client = server.client_in(PROTOCOLS[number % PROTOCOLS.len()]);
                scope.spawn(move || run_client(&mut client, number as u64, clock))
            }));
            Vec::from_iter(clients.into_iter().flat_map(|client| client.join().unwrap()))
        });
        let overlapping = history.iter().filter(|it| it.ended > it.began + 1).count();
        assert!(overlapping > 0, "the clients ran one after the other");
        assert!(is_strictly_serializable(&history), "on {shards} shards");
    }
}

#[test]
fn the_check_finds_torn_and_stale_reads_and_lost_appends() {
    let passes = |first: (usize, usize), second: (usize, usize), steps: [(bool, usize); 2]| {
        let transaction = |(began, ended), steps: [(bool, usize); 2]| {
            let steps = (0..).zip(steps).map(|(list, (appends, len))| Step { list, appends, len });
            Transaction { began, ended, steps: steps.collect() }
        };
        is_strictly_serializable(&[transaction(first, [(true, 1); 2]), transaction(second, steps)])
    };
    assert!(passes((0, 2), (1, 3), [(false, 0); 2]) && passes((0, 2), (1, 3), [(false, 1); 2]));
    assert!(!passes((0, 2), (1, 3), [(false, 1), (false, 0)]), "half of a transaction");
    assert!(!passes((0, 1), (2, 3), [(false, 0); 2]), "a read that misses an acknowledged write");
    assert!(!passes((0, 2), (1, 3), [(true, 1); 2]), "an append that replaces another");
}
