//! Files that are split into runs give what they give when they are read in one go.

use std::io::BufReader;

use fastrand::Rng;

use super::*;
use crate::commands::harness::START;

/// The records of keys of every type, each with its type and without its name.
fn samples() -> Vec<Vec<u8>> {
    let mut shards = Shards::new(1);
    let sample = |command: &str| {
        shards.run("del k");
        shards.run(&command.replace('L', &"long".repeat(30)));
        let Reply::Bulk(payload) = shards.run("dump k") else { panic!("{command}") };
        payload[..payload.len() - 10].to_vec()
    };
    let written = [
        "set k text",
        "set k 70000",
        "rpush k a 1 L",
        "sadd k a b",
        "hset k a 1 b L",
        "zadd k 1.5 a 2 b",
        "xadd k 1-1 a b",
        "json.set k $ [1,2]",
        "bf.add k a",
    ];
    let listpack = b"\x0D\x0D\0\0\0\x02\0\x81a\x02\x81b\x02\xFF";
    let others = [
        b"\0\xC3\x05\x0A\0a\xE0\0\0".to_vec(),
        b"\x03\x02\x01a\x031.5\x01b\xFE".to_vec(),
        [b"\x10", &listpack[..]].concat(),
        [b"\x12\x02\x01\x01p\x02", &listpack[..]].concat(),
        b"\x16\x01\x05\x01f\x01v".to_vec(),
        b"\x18.......\0\x02\x05\x01f\x01v\0\x01g\x01w".to_vec(),
        b"\x19.......\0\x0F\x0F\0\0\0\x03\0\x81f\x02\x81v\x02\x05\x01\xFF".to_vec(),
        // A stream with a released entry and a producer.
        [
            &b"\x1B\0\0\x05\0\0\0\0\0\0\x01\x01g\x05\0\0\x01"[..],
            &[1; 16 + 8 + 1],
            b"\0\x01",
            &[1; 16],
            b"\x09\x09\x01\x01p\x01\x01m\x05\0\x01\0",
        ]
        .concat(),
        b"\x1C\x02\x01\x05\0\0\x01a\x01\x02........".to_vec(),
    ];
    written.map(sample).into_iter().chain(others).collect()
}

fn random_file(random: &mut Rng, samples: &[Vec<u8>]) -> Vec<u8> {
    let mut records = Vec::new();
    for key in 0..random.u8(..40) {
        let deadline = [&b"\xFC"[..], &(START + random.i64(-2..2)).to_le_bytes()].concat();
        for before in [&deadline[..], b"\xFE\x03", b"\xF8\x05", b"\xF9\x05", b"\xFA\x01a\x01b"] {
            records.extend(if random.u8(..6) == 0 { before } else { &[] });
        }
        let (type_byte, value) = random.choice(samples).unwrap().split_at(1);
        records.extend([type_byte, &[1, key], value].concat());
    }
    let mut writer = Writer::new(Vec::new(), 0, Version::STREAMS).unwrap();
    writer.records(&records).unwrap();
    let mut file = writer.finish().unwrap();
    if random.u8(..4) > 0 {
        // A version that has the last of the samples, and no checksum.
        file = super::file("REDIS0014", &records);
    }
    file
}

#[test]
fn runs_give_the_same_frames_and_the_same_first_error() {
    let (samples, mut skimmed, mut errors_in_runs) = (samples(), 0, 0);
    for seed in 0..4000 {
        let random = &mut Rng::with_seed(seed);
        let mut file = random_file(random, &samples);
        for _ in 0..random.u8(..3) {
            let at = random.usize(..file.len());
            file[at] = random.u8(..);
        }
        file.truncate(if random.u8(..10) == 0 { random.usize(..file.len()) } else { file.len() });
        let options = ReadOptions { drop_expired_before: Some(START), ..LENIENT };
        let mut frames = Vec::new();
        let expected = read(&mut &file[..], &options, &mut |run| frames.extend_from_slice(run));
        let expected = expected.map(|summary| (frames, summary.skipped, summary.bytes));

        let mut input =
            BufReader::with_capacity(random.choice([7, 300, 1 << 16]).unwrap(), &file[..]);
        let (run_len, mut runs) = (random.choice([1, 500, 1 << 16]).unwrap(), Vec::new());
        let summary = split(&mut input, &options, run_len, &mut |run| runs.push(run));
        skimmed += runs.iter().filter(|run| !run.records.is_empty()).count();
        let frames = Result::<Vec<_>, _>::from_iter(runs.into_iter().map(Run::into_frames));
        errors_in_runs += usize::from(frames.is_err());
        let found =
            frames.and_then(|frames| summary.map(|it| (frames.concat(), it.skipped, it.bytes)));
        let [found, expected] = [found, expected].map(|it| it.map_err(|error| error.to_string()));
        assert_eq!(found, expected, "seed {seed}");
    }
    assert!(skimmed > 4000 && errors_in_runs > 100, "{skimmed} {errors_in_runs}");
}

#[test]
fn a_run_ends_by_the_length_of_its_expanded_strings() {
    // 1 + 264 bytes in 5.
    let (record, mut lens) = (b"\0\x01k\xC3\x05\x41\x09\0a\xE0\xFF\0", Vec::new());
    let file = file("REDIS0009", &record.repeat(1000));
    split(&mut &file[..], &STRICT, 10_000, &mut |run| lens.push(run.into_frames().unwrap().len()))
        .unwrap();
    assert!(lens.len() > 26 && lens.iter().all(|&len| len < 10_300), "{lens:?}");
}
