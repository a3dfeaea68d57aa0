//! Hashes whose fields have deadlines.

use super::*;
use crate::commands::harness::START;
use crate::types::tuning::Tuning;
use crate::types::value::Value;

const DEADLINES: &str = "hpexpiretime k FIELDS 2 a c";

/// The field `a` has the value `b` until 4,000,000,000,000, and `c` has `d` for good.
const FORMS: [(u16, &[u8]); 5] = [
    (12, b"\x16\x02\x81\0\0\x03\xA3\x52\x94\x40\0\x01a\x01b\0\x01c\x01d"),
    (12, b"\x17\x1F\x1F\0\0\0\x06\0\x81a\x02\x81b\x02\xF4\0@\x94R\xA3\x03\0\0\t\x81c\x02\x81d\x02\0\x01\xFF"),
    (12, b"\x18\0@\x94R\xA3\x03\0\0\x02\0\x01c\x01d\x01\x01a\x01b"),
    (
        14,
        b"\x19\0@\x94R\xA3\x03\0\0\x1F\x1F\0\0\0\x06\0\x81a\x02\x81b\x02\xF4\0@\x94R\xA3\x03\0\0\t\
          \x81c\x02\x81d\x02\0\x01\xFF",
    ),
    (80, b"\x16\x02\x01a\x01b\0@\x94R\xA3\x03\0\0\x01c\x01d\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF"),
];

#[test]
fn every_form_is_read_from_a_payload_and_from_a_file() {
    for (version, body) in FORMS {
        let mut restored = Shards::new(1);
        assert_eq!(restore(&mut restored, body, version), "OK");
        let file = file(&Version(version).header(), &[&body[..1], b"\x01k", &body[1..]].concat());
        for mut shards in [restored, load(&file, &STRICT).unwrap().0] {
            assert_eq!(contents(&mut shards), "{'a': 'b', 'c': 'd'}");
            assert_eq!(show(&shards.run(DEADLINES)), "[4000000000000 -1]");
        }
    }
}

#[test]
fn a_damaged_form_is_refused_or_gives_a_sound_hash() {
    let (mut random, mut accepted) = (fastrand::Rng::with_seed(1), 0);
    for (version, body) in FORMS.into_iter().cycle().take(20_000) {
        let (mut shards, mut body) = (Shards::new(1), body.to_vec());
        for _ in 0..random.u8(1..4) {
            let at = random.usize(1..body.len());
            body[at] = [0, 0x7F, 0x80, 0xFF, random.u8(..)][random.usize(..5)];
        }
        if restore(&mut shards, &body, version) == "OK" {
            let Reply::Bulk(payload) = shards.run("dump k") else { panic!("no payload") };
            assert!(
                Payload::verify(&payload).unwrap().value(&Tuning::DEFAULT).is_ok(),
                "{}",
                body.escape_ascii()
            );
            shards.run("hgetall k");
            accepted += 1;
        }
    }
    assert!((2000..18_000).contains(&accepted), "{accepted}");
}

fn through_a_file(value: &Value, dialect: Dialect) -> Shards {
    let mut records = Vec::new();
    Encoder { out: &mut records, compressor: None }.entry(b"k", value, None, dialect);
    load(&file(&Version::with_timed_hashes(dialect).header(), &records), &STRICT).unwrap().0
}

#[test]
fn every_size_survives_both_dialects_but_redis_has_a_latest_deadline() {
    // The last size is too large for one RESTORE.
    for count in [0, 600, 3000] {
        let mut original = Shards::new(1);
        (0..count).for_each(|name| drop(original.run(&format!("hset k {name} {name:0200}"))));
        original.run(&format!("hsetex k PXAT {} FIELDS 1 a b", i64::MAX));
        original.run("hsetex k PX 5 FIELDS 1 c d");
        let Reply::Bulk(payload) = original.run("dump k") else { panic!("no payload") };
        assert_eq!((payload[0], payload[payload.len() - 10]), (24, 12));
        original.stores().for_each(|store| store.dialect = Dialect::Valkey);
        let Reply::Bulk(payload) = original.run("dump k") else { panic!("no payload") };
        let value = Payload::verify(&payload).unwrap().value(&Tuning::DEFAULT).unwrap();
        for (dialect, latest) in [(Dialect::Valkey, i64::MAX), (Dialect::Redis, (1 << 48) - 1)] {
            let mut loaded = through_a_file(&value, dialect);
            assert!(contents(&mut loaded) == contents(&mut original));
            assert_eq!(show(&loaded.run(DEADLINES)), format!("[{latest} {}]", START + 5));
        }
        original.run("hpersist k FIELDS 2 a c");
        let Reply::Bulk(payload) = original.run("dump k") else { panic!("no payload") };
        assert_eq!((payload[0], payload[payload.len() - 10]), (4, 9));
    }
}
