//! Whole files.

use std::io::{BufReader, Read};

use super::*;
use crate::commands::harness::START;
use crate::types::tuning::Tuning;
use crate::types::value::Value;

fn written(database: usize, value: &Value, deadline: Option<i64>) -> Vec<u8> {
    let mut records = Vec::new();
    Encoder { out: &mut records, compressor: None }.select(database);
    Encoder { out: &mut records, compressor: None }.entry(b"k", value, deadline, Dialect::Redis);
    let mut writer = Writer::new(Vec::new(), START / 1000, Version::PLAIN).unwrap();
    writer.records(&records).unwrap();
    writer.finish().unwrap()
}

#[test]
fn every_type_and_size_survives_a_file() {
    // The last size is too large for one RESTORE.
    for (count, width) in [(1, 1), (3, 64), (300, 12), (2, 0x4000), (3000, 200)] {
        for form in ["append k M", "rpush k M", "sadd k M", "hset k M N", "zadd k N.1e-7 M"] {
            let mut original = Shards::new(1);
            for number in 0..count {
                let member = format!("{number:0width$}");
                original.run(&form.replace('N', &number.to_string()).replace('M', &member));
            }
            let Reply::Bulk(payload) = original.run("dump k") else { panic!("no payload") };
            let value = Payload::verify(&payload).unwrap().value(&Tuning::DEFAULT).unwrap();
            for deadline in [None, Some(START + 5), Some(i64::MAX)] {
                let file = written(15, &value, deadline);
                let (mut loaded, summary) = load(&file, &STRICT).unwrap();
                assert_eq!(summary, Summary { keys: 1, skipped: 0, bytes: file.len() as u64 });
                loaded.database = 15;
                assert!(contents(&mut loaded) == contents(&mut original), "{form} {count}");
                assert_eq!(loaded.run("pexpiretime k"), Reply::Integer(deadline.unwrap_or(-1)));
            }
        }
    }
}

#[test]
fn every_cut_and_every_flipped_bit_is_noticed() {
    let sound = written(1, &Value::string(b"text"), Some(START + 5));
    for at in 0..sound.len() {
        assert!(refusal(&sound[..at]).ends_with("the data ends too early"));
        for bit in 0..8 {
            let mut damaged = sound.clone();
            damaged[at] ^= 1 << bit;
            assert!(load(&damaged, &LENIENT).is_err(), "bit {bit} at {at}");
        }
    }
}

#[test]
fn reading_stops_after_the_checksum_however_the_input_is_split() {
    let bytes = [written(0, &Value::string(&[7; 40_000]), None), b"after".into()].concat();
    let frames = [1, 7, 1 << 20].map(|capacity| {
        let (mut input, mut frames) = (BufReader::with_capacity(capacity, &bytes[..]), Vec::new());
        read(&mut input, &STRICT, &mut |run| frames.extend_from_slice(run)).unwrap();
        let mut rest = String::new();
        input.read_to_string(&mut rest).unwrap();
        assert_eq!(rest, "after");
        frames
    });
    assert!(frames[0] == frames[1] && frames[0] == frames[2]);
}

#[test]
fn hints_are_passed_over_and_a_deadline_belongs_to_one_key() {
    let records = b"\xFA\x01a\xC0\x01\xFE\0\xFB\x02\x01\xF4\x05\x02\x01\
        \xFD\0\x94\x35\x77\xF8\x40\x80\xF9\xFF\0\x01k\x01v\0\x01l\x01w";
    let file = file("VALKEY080", records);
    let (mut shards, _) = load(&file, &STRICT).unwrap();
    assert_eq!(show(&shards.run("expiretime k")), "2000000000");
    assert_eq!(show(&shards.run("expiretime l")), "-1");
    for (limit, expected) in [(2_000_000_000_000, "['v' 'w']"), (2_000_000_000_001, "[nil 'w']")] {
        let options = ReadOptions { drop_expired_before: Some(limit), ..STRICT };
        assert_eq!(show(&load(&file, &options).unwrap().0.run("mget k l")), expected);
    }
}

#[test]
fn what_is_unsupported_is_named_or_skipped() {
    let (redis, valkey, array) = ("REDIS0014", "VALKEY081", "\"x\" is an array");
    let module = b"\x81\x45\xE2\x52\x38\xDF\x91\x30\x03\x02\x01\x03....\x04........\x05\x01s\0";
    let cases: [(&str, &[u8], &str); 7] = [
        (redis, &[b"\x07\x01x", &module[..]].concat(), "\"x\" is of the module type ReJSON-RM"),
        (redis, &[b"\xF7", &module[..]].concat(), "data of the module type ReJSON-RM"),
        (redis, b"\x1C\x01x\x02\0\0\x03\x01a\x09\x01........", array),
        (redis, b"\x1C\x01x\x02\x01\x05\0\0\x01a\x01\x02........", array),
        (redis, b"\xF3\x01\x08\xF5\xC4\x28\x02\x05\0", "metadata of the class KMT1"),
        (valkey, b"\x17\x01x\x02\x01p\x01\x01f\x01v\x01q\0", "\"x\" is a path hash"),
        (valkey, b"\xF3\x01j\x01\x02\x03", "import of slots"),
    ];
    for (header, record, description) in cases {
        let file = file(header, &[record, b"\0\x01k\x01v"].concat());
        assert!(refusal(&file).contains(description), "{}", refusal(&file));
        let (mut shards, summary) = load(&file, &LENIENT).unwrap();
        assert_eq!((contents(&mut shards).as_str(), summary.keys, summary.skipped), ("'v'", 1, 1));
    }
}

#[test]
fn metadata_that_its_module_can_do_without_is_passed_over() {
    let metadata = b"\xF3\x01\x09\xF5\xC4\x28\x05\x01m\0";
    let file = file("REDIS0013", &[b"\xFD\0\x94\x35\x77", &metadata[..], b"\0\x01k\x01v"].concat());
    let (mut shards, summary) = load(&file, &STRICT).unwrap();
    assert_eq!((show(&shards.run("expiretime k")).as_str(), summary.skipped), ("2000000000", 0));
    assert_eq!(restore(&mut shards, &[&metadata[..], b"\0\x01w"].concat(), 13), "OK");
    assert_eq!(contents(&mut shards), "'w'");
    let refused = restore(&mut shards, b"\x1C\x01\0\0\x03\x01a", 14);
    assert_eq!(refused, "ERR Bad data format: Pinion does not support an array");
}

#[test]
fn a_function_library_becomes_a_request_to_load_it() {
    let (file, mut frames) = (file("REDIS0010", b"\xF5\x10#!lua name=lib\n-"), Vec::new());
    read(&mut &file[..], &STRICT, &mut |run| frames.extend_from_slice(run)).unwrap();
    let mut request = Vec::new();
    let words = ["FUNCTION", "LOAD", "REPLACE", "#!lua name=lib\n-"];
    pinion_protocol::encode_respb(&words, 0, &mut request);
    assert!(frames.ends_with(&request), "{}", frames.escape_ascii());
}

#[test]
fn unknown_files_versions_types_and_databases_are_refused() {
    let cases: [(&str, &[u8], &str); 9] = [
        ("*1\r\n$4\r\nP", b"", "at offset 0: this is not an RDB file"),
        ("REDIS0005", b"", "at offset 0: RDB version 5 "),
        ("REDIS0015", b"", "at offset 0: RDB version 15 "),
        ("VALKEY082", b"", "at offset 0: RDB version 82 "),
        ("VALKEY081", b"\xF2", "at offset 9: a replica received this file"),
        ("VALKEY081", b"\x1A", "at offset 9: unknown record type 26"),
        ("VALKEY080", b"\x18", "at offset 9: unknown record type 24"),
        ("REDIS0012", b"\xF3", "at offset 9: unknown record type 243"),
        ("REDIS0006", b"\xFE\0\xFE\x10", "at offset 11: database 16 is in use"),
    ];
    for (header, records, expected) in cases {
        let error = refusal(&file(header, records));
        assert!(error.starts_with(expected), "{error}");
    }
}
