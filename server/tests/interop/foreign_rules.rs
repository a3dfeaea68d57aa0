//! The ACL rules and migrations that are written for Redis and Valkey.

use crate::peers::{Peer, VALKEY};
use crate::support::*;

#[test]
fn a_rule_may_name_any_of_their_commands_and_categories() {
    let server = Server::start(1, "");
    let mut client = server.client();
    for peer in [Peer::start(VALKEY), Peer::start_with_modules(&[])] {
        let mut theirs = peer.client_in(Resp2);
        for (listing, start) in [("COMMAND LIST", ""), ("ACL CAT", "@")] {
            let names = Vec::from_iter(theirs.call(listing).items().iter().map(Inspect::text));
            assert!(names.len() > 20);
            let rules = names.iter().map(|name| format!("ACL SETUSER u -@all +{start}{name}"));
            client.apply(&Vec::from_iter(rules));
        }
    }
}

#[test]
fn rules_on_first_arguments_agree() {
    const RULES: [&str; 12] = [
        "+select|0",
        "+SELECT|1",
        "+echo|Ab",
        "-select|0",
        "+select",
        "-select",
        "-@connection",
        "+config|get",
        "-config",
        "+config|get|x",
        "+config|x",
        "+echo|",
    ];
    let (valkey, pinion) = (Peer::start(VALKEY), Server::start(2, ""));
    let (mut theirs, mut ours) = (valkey.client_in(Resp2), pinion.client());
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        let mut calls = vec!["ACL SETUSER u reset".to_owned()];
        calls.extend((0..4).map(|_| format!("ACL SETUSER u {}", random.choice(RULES).unwrap())));
        let tried = ["SELECT 0", "SELECT 1", "SELECT 00", "ECHO aB", "ECHO a", "CONFIG GET x"];
        calls.extend(tried.map(|call| format!("ACL DRYRUN u {call}")));
        let outcomes = |client: &mut Client| {
            let replies = client.pipeline(&calls);
            let spell = |reply: &Value| match reply {
                Value::Bulk(_) => "refused".to_owned(),
                other => show(other),
            };
            Vec::from_iter(replies.iter().map(spell))
        };
        assert_eq!(outcomes(&mut ours), outcomes(&mut theirs), "{calls:?}");
    }
    ours.apply(&["ACL SETUSER u reset on nopass +select|1 +select|2 -select +select|0"]);
    assert!(show(&ours.call("ACL LIST")).contains(" -@all -select +select|0'"));
    // A binary frame has the index as a number.
    pinion.client_in(Respb).script(
        "AUTH u x => OK
         SELECT 0 => OK
         SELECT 1 => NOPERM User u has no permissions to run the 'select' command",
    );
}

#[test]
fn valkey_migrates_keys_here() {
    let (valkey, pinion) = (Peer::start(VALKEY), Server::start(3, ""));
    let to_pinion = format!("MIGRATE 127.0.0.1 {} '' 0 60000 KEYS s l", pinion.port);
    valkey.client_in(Resp2).apply(&["SET s v", "RPUSH l a b", &to_pinion]);
    pinion.client().script("GET s => 'v'\nLRANGE l 0 -1 => ['a' 'b']");
}
