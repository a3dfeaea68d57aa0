//! Snapshots of values that are saved in steps while they change.

use std::fs;

use crate::support::*;

const ELEMENTS: usize = 20_000;
const KEYS: [&str; 6] = ["hash", "set", "zset", "list", "stream", "string"];

fn fill(client: &mut Client) {
    for first in (1..=ELEMENTS).step_by(500) {
        let each =
            |element: fn(usize) -> String| String::from_iter((first..first + 500).map(element));
        client.apply(&[
            format!("HSET hash0{}", each(|n| format!(" f{n} {n:040}"))),
            format!("SADD set0{}", each(|n| format!(" m{n}"))),
            format!("ZADD zset0{}", each(|n| format!(" {n} m{n}"))),
            format!("RPUSH list0{}", each(|n| format!(" e{n}"))),
            format!("APPEND string0 {}", each(|n| format!("{n:060}"))),
            format!("SADD doomed{}", each(|n| format!(" m{n}"))),
        ]);
        client.apply(&Vec::from_iter(
            (first..first + 500).map(|n| format!("XADD stream0 {n} a {n}")),
        ));
    }
}

/// The transaction with this number. It changes each value, and hands it on to a new key.
fn step(number: usize) -> Vec<String> {
    let far = 1 + number * 7919 % ELEMENTS;
    let changes = [
        "MULTI".into(),
        format!("HSET hash{number} f{far} changed new{number} 1"),
        format!("SREM set{number} m{far}"),
        format!("ZINCRBY zset{number} {} m{far}", ELEMENTS / 3),
        format!("LMOVE list{number} list{number} RIGHT LEFT"),
        format!("LSET list{number} {} changed", far - 1),
        format!("XDEL stream{number} {far}"),
        format!("XADD stream{number} MINID {} {} a new", number * 50, ELEMENTS + 1 + number),
        format!("SETRANGE string{number} {far} changed"),
        "DEL doomed".into(),
    ];
    let renames = KEYS.map(|key| format!("RENAME {key}{number} {key}{}", number + 1));
    changes.into_iter().chain(renames).chain(["INCR steps".into(), "EXEC".into()]).collect()
}

#[test]
fn a_snapshot_holds_huge_values_as_they_were_at_one_moment() {
    for shards in [1, 4] {
        let data = DataDir::default();
        let (server, model) = (data.start(shards, ""), Server::start(1, ""));
        let [mut client, mut saver, mut model] = [&server, &server, &model].map(Server::client);
        fill(&mut client);
        fill(&mut model);
        let (mut sent, mut modelled, mut overlaps) = (0, 0, 0);
        while overlaps < 3 {
            saver.check("BGSAVE", "Background saving started");
            while saver.info_number("rdb_bgsave_in_progress") == 1 {
                client.apply(&step(sent));
                sent += 1;
            }
            saver.await_disk();
            let copy = DataDir::default();
            fs::copy(data.snapshot(), copy.snapshot()).unwrap();
            let restored = copy.start(3, "");
            let mut restored = restored.client();
            let saved = restored.call("INCRBY steps 0").integer() as usize;
            (modelled..saved).for_each(|number| model.apply(&step(number)));
            model.apply(&["INCRBY steps 0"]);
            restored.expect_contents(&model.contents());
            (modelled, overlaps) = (saved, overlaps + usize::from(saved < sent));
        }
    }
}
