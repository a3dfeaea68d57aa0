//! What Redis 8.6 and 8.8 have added to their snapshots.

use crate::dumps::dump;
use crate::files::start;
use crate::peers::{REDIS_8_6, REDIS_8_8};
use crate::support::*;

const STREAM: [&str; 8] = [
    "XADD s 1-1 a 1",
    "XADD s 2-1 a 2",
    "XADD s 3-1 b 3",
    "XGROUP CREATE s readers 0",
    "XGROUP CREATE s idle $",
    "XREADGROUP GROUP readers first COUNT 3 STREAMS s >",
    "XADD s IDMP producer one * a 4",
    "XADD s IDMPAUTO other * a 5",
];

#[test]
fn every_type_is_loaded() {
    for program in [REDIS_8_6, REDIS_8_8] {
        let data = DataDir::default();
        let (_peer, mut theirs) = start(program, &data, &[]);
        theirs.fill();
        theirs.fill_timed_hashes();
        theirs.apply(&STREAM);
        let library =
            r##""#!lua name=l\nredis.register_function('one', function() return 1 end)""##;
        theirs.apply(&[&format!("FUNCTION LOAD {library}"), "XDEL s 2-1", "SAVE"]);
        let server = data.start(3, "");
        let mut ours = server.client();
        ours.expect_contents(&theirs.contents());
        ours.check("FCALL one 0", "1");
        assert_eq!(ours.call("XPENDING s readers"), theirs.call("XPENDING s readers"));
    }
}

#[test]
fn released_entries_stay_pending_for_others_to_claim() {
    let data = DataDir::default();
    let (_peer, mut theirs) = start(REDIS_8_8, &data, &[]);
    theirs.apply(&STREAM);
    theirs.apply(&["XNACK s readers FAIL IDS 1 3-1", "XNACK s readers FATAL IDS 1 1-1", "SAVE"]);
    let server = data.start(3, "");
    let mut ours = server.client();
    let reply = ours.call_args(&[&b"RESTORE"[..], b"restored", b"0", &dump(&mut theirs, "s")]);
    assert_eq!(show(&reply), "OK");
    let claim = |key| format!("XAUTOCLAIM {key} readers second 1000000 0 JUSTID");
    theirs.check(&claim("s"), "['0-0' ['1-1' '3-1'] []]");
    for key in ["s", "restored"] {
        ours.check(&format!("XPENDING {key} readers"), "[3 '1-1' '3-1' [['' '2'] ['first' '1']]]");
        ours.check(&claim(key), "['0-0' ['1-1' '3-1'] []]");
    }
}

#[test]
fn an_array_is_named_with_the_way_to_skip_it() {
    let data = DataDir::default();
    let (peer, mut theirs) = start(REDIS_8_8, &data, &[]);
    theirs.apply(&["ARRING ring 3 a 1 2.5 'a longer string'", "SET text kept", "SAVE"]);
    drop(peer);
    let refusal = data.refusal("");
    assert!(refusal.contains(r#""ring" is an array"#), "{refusal}");
    assert!(refusal.contains("rdb-skip-unsupported yes"), "{refusal}");
    data.start(2, "--rdb-skip-unsupported yes").client().check("KEYS *", "['text']");
}
