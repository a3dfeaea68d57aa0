//! Each encoding, as a payload and in a file: sound, flawed and mutated.

use super::*;

const BAD_DATA: &str = "ERR Bad data format";

fn string(bytes: &[u8]) -> Vec<u8> {
    [&[0x40, bytes.len() as u8], bytes].concat()
}

fn ziplist(entries: &[&[u8]]) -> Vec<u8> {
    let (mut body, mut previous) = (Vec::new(), 0);
    for entry in entries {
        body.push(previous);
        body.extend_from_slice(entry);
        previous = entry.len() as u8 + 1;
    }
    let size = body.len() as u8 + 11;
    let header = [size, 0, 0, 0, size - 1 - previous, 0, 0, 0, entries.len() as u8, 0];
    string(&[&header, &body[..], b"\xFF"].concat())
}

fn listpack(entries: &[&[u8]]) -> Vec<u8> {
    let body = entries.iter().map(|entry| [entry, &[entry.len() as u8][..]].concat());
    let body = Vec::from_iter(body.flatten());
    string(&[&[body.len() as u8 + 7, 0, 0, 0, entries.len() as u8, 0], &body[..], b"\xFF"].concat())
}

fn after(start: &[u8], rest: Vec<u8>) -> Vec<u8> {
    [start, &rest].concat()
}

fn sound() -> Vec<(Vec<u8>, &'static str)> {
    let lowest = b"\0\0\0\0\0\0\0\x80";
    let (zip_lowest, pack_lowest) = (after(b"\xE0", lowest.into()), after(b"\xF4", lowest.into()));
    let zip_numbers: &[&[u8]] =
        &[b"\xFD", b"\xFE\xFF", b"\xC0\0\x80", b"\xF0\0\0\x80", b"\xD0\0\0\0\x80", &zip_lowest];
    let pack_numbers: &[&[u8]] =
        &[b"\x0C", b"\xDF\xFF", b"\xF1\0\x80", b"\xF2\0\0\x80", b"\xF3\0\0\0\x80", &pack_lowest];
    let numbers = "['12' '-1' '-32768' '-8388608' '-2147483648' '-9223372036854775808']";
    let (pair, scored) = ("{'f': 'v'}", "[['m' 1.5]]");
    vec![
        (b"\0\x81\0\0\0\0\0\0\0\x01a".into(), "'a'"),
        (b"\0\xC0\xFF".into(), "'-1'"),
        (b"\0\xC1\0\x80".into(), "'-32768'"),
        (b"\0\xC2\x01\0\0\x01".into(), "'16777217'"),
        (b"\0\xC3\x08\x0F\x01ab\xE0\x01\x01\x20\x02".into(), "'ababababababbab'"),
        (b"\x01\x02\x01a\x01a".into(), "['a' 'a']"),
        (b"\x02\x02\x01a\xC0\x07".into(), "['7' 'a']"),
        (b"\x03\x03\x01a\xFE\x01b\xFF\x01m\x031.5".into(), "[['b' -inf] ['m' 1.5] ['a' inf]]"),
        (b"\x04\x01\x01f\x01v".into(), pair),
        (b"\x05\x01\x01m\0\0\0\0\0\0\xF8\x3F".into(), scored),
        (after(b"\x09", string(b"\x01\xFE\x01\0\0\0f\x01\x02v..\xFF")), pair),
        (after(b"\x0A", ziplist(zip_numbers)), numbers),
        (after(b"\x0B", string(b"\x02\0\0\0\x02\0\0\0\xFF\xFF\x05\0")), "['-1' '5']"),
        (after(b"\x0C", ziplist(&[b"\x01m", b"\x031.5"])), scored),
        (after(b"\x0D", ziplist(&[b"\x40\x01f", b"\x80\0\0\0\x01v"])), pair),
        (after(b"\x0E\x02", [ziplist(&[]), ziplist(zip_numbers)].concat()), numbers),
        (after(b"\x10", listpack(&[b"\xE0\x01f", b"\xF0\x01\0\0\0v"])), pair),
        (after(b"\x11", listpack(&[b"\x81m", b"\x831.5"])), scored),
        (after(b"\x12\x01\x02", listpack(pack_numbers)), numbers),
        (after(b"\x12\x02\x01\x01a\x02", listpack(&[b"\x81b"])), "['a' 'b']"),
        (after(b"\x14", listpack(&[b"\x81a", b"\x07"])), "['7' 'a']"),
    ]
}

fn file_of(body: &[u8]) -> Vec<u8> {
    file("REDIS0012", &[&body[..1], b"\x01k", &body[1..]].concat())
}

#[test]
fn every_encoding_is_read() {
    for (body, expected) in sound() {
        let mut shards = Shards::new(1);
        assert_eq!(restore(&mut shards, &body, 12), "OK", "{}", body.escape_ascii());
        assert_eq!(contents(&mut shards), expected);
        assert_eq!(contents(&mut load(&file_of(&body), &STRICT).unwrap().0), expected);
    }
}

#[test]
fn flaws_are_refused_with_their_cause() {
    let flawed: [(Vec<u8>, &str); 12] = [
        (b"\0\x81\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF".into(), "ends too early"),
        (b"\0\xC3\x02\x80\xFF\xFF\xFF\xFF\0a".into(), "compressed string is damaged"),
        (b"\0\xC3\x02\x03\x20\0".into(), "compressed string is damaged"),
        (b"\x02\x02\x017\xC0\x07".into(), "twice"),
        (b"\x04\x02\x01f\x01v\x01f\x01w".into(), "twice"),
        (b"\x03\x02\x01m\x011\x01m\x012".into(), "twice"),
        (b"\x03\x01\x01m\xFD".into(), "not a number"),
        (b"\x05\x01\x01m\0\0\0\0\0\0\xF8\x7F".into(), "not a number"),
        (after(b"\x11", listpack(&[b"\x81m", b"\x83nan"])), "not a number"),
        (after(b"\x10", listpack(&[b"\x81f"])), "half a pair"),
        (after(b"\x14", listpack(&[b"\x85a"])), "cut short"),
        (after(b"\x0B", string(b"\x08\0\0\0\xFF\xFF\xFF\xFF")), "wrong element count"),
    ];
    for (body, cause) in flawed {
        assert_eq!(restore(&mut Shards::new(1), &body, 9), BAD_DATA);
        let error = refusal(&file_of(&body));
        assert!(error.starts_with("at offset 9: in the key \"k\": "), "{error}");
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn an_empty_collection_makes_no_key() {
    for body in [b"\x01\0".into(), b"\x05\0".into(), after(b"\x12\x01\x02", listpack(&[]))] {
        assert_eq!(restore(&mut Shards::new(1), &body, 9), BAD_DATA);
        let (mut shards, summary) = load(&file_of(&body), &STRICT).unwrap();
        assert_eq!((contents(&mut shards).as_str(), summary.keys), ("nil", 0));
    }
}

#[test]
fn only_known_versions_are_restored() {
    for version in 6..=82 {
        let reply = restore(&mut Shards::new(1), b"\0\x01a", version);
        assert_eq!(reply == "OK", matches!(version, 6..=14 | 80 | 81), "{version}: {reply}");
    }
}

#[test]
fn a_mutated_value_is_refused_or_is_sound() {
    let (mut random, samples, mut accepted) = (fastrand::Rng::with_seed(1), sound(), 0);
    let mut compared = 0;
    for _ in 0..10_000 {
        let mut body = random.choice(&samples).unwrap().0.clone();
        for _ in 0..random.usize(1..3) {
            let at = random.usize(..body.len());
            match random.u8(..8) {
                0 => body.truncate(at + 1),
                1 => body.insert(at, random.u8(..)),
                2..5 => body[at] ^= 1 << random.u8(..8),
                _ => body[at] = random.u8(..),
            }
        }
        // Loading fails the test if it passes on a value that RESTORE refuses.
        let loaded = load(&file_of(&body), &LENIENT);
        let mut shards = Shards::new(1);
        if restore(&mut shards, &body, 12) != "OK" {
            continue;
        }
        accepted += 1;
        let restored = contents(&mut shards);
        if let Ok((mut loaded, Summary { keys: 1, .. })) = loaded {
            assert_eq!(contents(&mut loaded), restored);
            compared += 1;
        }
        let Reply::Bulk(dumped) = shards.run("dump k") else { panic!("no payload") };
        assert_eq!(restore(&mut shards, &dumped[..dumped.len() - 10], 9), "OK");
        assert_eq!(contents(&mut shards), restored);
    }
    assert!((500..9500).contains(&accepted) && compared > 0, "{accepted}, {compared}");
}
