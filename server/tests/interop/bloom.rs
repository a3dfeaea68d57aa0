//! Bloom filters, against RedisBloom.

use fastrand::Rng;

use crate::differential::generated::{Words, compare};
use crate::peers::Peer;
use crate::support::*;

/// Each placeholder is replaced by a draw. A template's copies are its weight.
const TEMPLATES: &[(usize, &str)] = &[
    (3, "BF.RESERVE key rate count"),
    (3, "BF.RESERVE key rate count growth"),
    (1, "BF.RESERVE key rate count growth growth"),
    (6, "BF.ADD key item"),
    (6, "BF.MADD key items"),
    (1, "BF.INSERT key ITEMS items"),
    (3, "BF.INSERT key option ITEMS items"),
    (3, "BF.INSERT key option option option ITEMS items"),
    (1, "BF.INSERT key option option"),
    (3, "BF.EXISTS key item"),
    (4, "BF.MEXISTS key items"),
    (2, "BF.CARD key"),
    (3, "BF.INFO key"),
    (3, "BF.INFO key figure"),
    (1, "BF.INFO key figure figure"),
    (1, "BF.ADD key items"),
    (2, "BF.DEBUG key"),
    (4, "BF.SCANDUMP key iterator"),
    (3, "BF.LOADCHUNK key iterator item"),
    (3, "DEL key"),
    (1, "SET key item"),
    (1, "GET key"),
    (1, "TYPE key"),
    (1, "RENAME key key"),
];

fn expand(template: &str, random: &mut Rng, call: &mut Words) {
    for word in template.split(' ') {
        let choices = match word {
            "key" => "a,b,c",
            "rate" => "0.5,0.3,0.1,0.1,0.01,0.01,0.001,1e-9,.25,0,1,-1,nan,x",
            "count" => "1,1,2,2,3,3,7,20,64,100,0,-1,1.5,x",
            "growth" => "NONSCALING,EXPANSION count,expansion count,EXPANSION,other",
            "option" => "CAPACITY count,cap count,ERROR rate,EXPANSION count,NOCREATE,nonscaling,x",
            "iterator" => "0,0,1,1,2,9,9,17,25,33,60,145,1000,-1,x",
            "figure" => "CAPACITY,SIZE,filters,ITEMS,EXPANSION,other",
            "items" => {
                (0..random.usize(..30)).for_each(|_| expand("item", random, call));
                continue;
            }
            "item" => {
                let mut content = Rng::with_seed(random.u64(..300));
                call.push((0..content.usize(..26)).map(|_| content.u8(..)).collect());
                continue;
            }
            _ => {
                call.push(word.into());
                continue;
            }
        };
        let choice = random.choice(Vec::from_iter(choices.split(','))).unwrap();
        expand(choice, random, call);
    }
}

pub fn episode(random: &mut Rng) -> Vec<Words> {
    let templates = TEMPLATES.iter().flat_map(|&(weight, template)| vec![template; weight]);
    let templates = Vec::from_iter(templates);
    let mut calls = vec![Words::new(); 40];
    for call in &mut calls {
        expand(random.choice(&templates).unwrap(), random, call);
    }
    calls
}

#[test]
fn random_commands_agree_with_redisbloom() {
    compare(&Peer::start_with_modules(&[]), "bloom", episode, |_, theirs, ours| theirs == ours);
}

/// Each key, and the options that it is created with.
const FILTERS: [(&str, &str); 4] = [
    ("default", ""),
    ("scaled", "CAPACITY 3 ERROR 0.3 EXPANSION 3"),
    ("fixed", "CAPACITY 700 ERROR 0.1 NONSCALING"),
    ("sparse", "CAPACITY 50000 ERROR 1e-7"),
];

fn items(prefix: &str) -> String {
    String::from_iter((0..500).map(|number| format!(" {prefix}{number}")))
}

fn fill(client: &mut Client) {
    let early = items("early");
    client.apply(&FILTERS.map(|(key, options)| format!("BF.INSERT {key} {options} ITEMS{early}")));
}

fn copy(from: &mut Client, key: &str, to: &mut Client, name: &str) {
    let Value::Bulk(payload) = from.call_args(&["DUMP", key]) else { panic!("no {key}") };
    let restore = [b"RESTORE", name.as_bytes(), b"0", &payload, b"REPLACE"];
    assert_eq!(show(&to.call_args(&restore)), "OK", "{key}");
}

/// The filters answer alike, grow alike, and then have the same bits.
fn expect_same_filters(ours: &mut Client, theirs: &mut Client) {
    let (early, late) = (items("early"), items("late"));
    for (key, _) in FILTERS {
        let calls = [
            format!("BF.MEXISTS {key}{early}{late}"),
            format!("BF.MADD {key}{late}"),
            format!("BF.INFO {key}"),
        ];
        assert!(ours.pipeline(&calls) == theirs.pipeline(&calls), "{key}");
        copy(theirs, key, ours, "theirs");
        assert!(ours.call("DUMP theirs") == ours.call_args(&["DUMP", key]), "{key}");
    }
}

#[test]
fn filters_move_both_ways_in_payloads() {
    let (server, redis) = (Server::start(3, ""), Peer::start_with_modules(&[]));
    let (mut ours, mut theirs) = (server.client(), redis.client_in(Resp2));
    fill(&mut ours);
    FILTERS.iter().for_each(|(key, _)| copy(&mut ours, key, &mut theirs, key));
    expect_same_filters(&mut ours, &mut theirs);
    theirs.check("FLUSHALL", "OK");
    fill(&mut theirs);
    FILTERS.iter().for_each(|(key, _)| copy(&mut theirs, key, &mut ours, key));
    expect_same_filters(&mut ours, &mut theirs);
}

fn copy_in_chunks(from: &mut Client, key: &str, to: &mut Client) -> usize {
    let mut iterator = "0".to_owned();
    for count in 0.. {
        let reply = from.call_args(&["BF.SCANDUMP", key, &iterator]);
        let [Value::Integer(next @ 1..), Value::Bulk(chunk)] = reply.items() else { return count };
        iterator = next.to_string();
        let load = [b"BF.LOADCHUNK", key.as_bytes(), iterator.as_bytes(), chunk];
        assert_eq!(show(&to.call_args(&load)), "OK", "{key}");
    }
    unreachable!()
}

#[test]
fn filters_move_both_ways_in_chunks() {
    let (server, redis) = (Server::start(3, ""), Peer::start_with_modules(&[]));
    let mut clients = [server.client(), redis.client_in(Resp2)];
    for source in 0..2 {
        clients.iter_mut().for_each(|client| client.check("FLUSHALL", "OK"));
        let [from, to] = clients.get_disjoint_mut([source, 1 - source]).unwrap();
        fill(from);
        FILTERS.iter().for_each(|(key, _)| assert!(copy_in_chunks(from, key, to) > 1));
        // Its one layer takes two chunks, after the header.
        from.apply(&[format!("BF.INSERT large CAPACITY 13000000 ITEMS{}", items("early"))]);
        assert_eq!(copy_in_chunks(from, "large", to), 3);
        let answers = to.call(&format!("BF.MEXISTS large{}", items("early")));
        assert!(answers.items().iter().all(|answer| answer.integer() == 1));
        let [ours, theirs] = &mut clients;
        expect_same_filters(ours, theirs);
    }
}

#[test]
fn a_filter_is_loaded_from_a_payload_of_redis() {
    let (server, redis) = (Server::start(3, ""), Peer::start_with_modules(&[]));
    let (mut ours, mut theirs) = (server.client_in(Respb), redis.client_in(Resp2));
    theirs.apply(&["BF.ADD filter item", "SET string item"]);
    let mut load = |key: &str| {
        let Value::Bulk(payload) = theirs.call_args(&["DUMP", key]) else { panic!("no {key}") };
        show(&ours.call_args(&[b"BF.LOAD", key.as_bytes(), &payload]))
    };
    assert!(load("string").starts_with("ERR the payload is not the DUMP of a filter"));
    assert_eq!(load("filter"), "OK");
    assert!(load("filter").starts_with("BUSYKEY"));
    ours.check("BF.MEXISTS filter item other", "[Boolean(true) Boolean(false)]");
}

#[test]
fn filters_move_both_ways_in_snapshots() {
    let start_redis =
        |data: &DataDir| Peer::start_with_modules(&["--dir", data.path().to_str().unwrap()]);
    let save = |mut client: Client| {
        fill(&mut client);
        client.check("SAVE", "OK");
    };
    let compare = |server: Server, redis: Peer| {
        let (mut ours, mut theirs) = (server.client(), redis.client_in(Resp2));
        ours.await_disk();
        theirs.await_disk();
        ours.check("DBSIZE", &FILTERS.len().to_string());
        expect_same_filters(&mut ours, &mut theirs);
    };
    let data = DataDir::default();
    let server = data.start(3, "");
    save(server.client());
    compare(server, start_redis(&data));

    let data = DataDir::default();
    let redis = start_redis(&data);
    save(redis.client_in(Resp2));
    compare(data.start(2, ""), redis);
}
