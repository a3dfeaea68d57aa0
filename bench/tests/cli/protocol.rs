use std::fs;
use std::process::Output;

use serde_json::Value;

use crate::{assert_fails, bench, stderr};

fn measure_file(content: &[u8]) -> Output {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("commands"), content).unwrap();
    bench("protocol --passes 1 --json --file commands").current_dir(&directory).output().unwrap()
}

/// Each workload's commands, RESP bytes and RESPB bytes. None may have allocated.
fn sizes(output: Output) -> Vec<[u64; 3]> {
    assert!(output.status.success(), "{}", stderr(&output));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let sizes = report["workloads"].as_array().unwrap().iter().map(|each| {
        assert_eq!([&each["resp"]["allocations"], &each["respb"]["allocations"]], [0, 0]);
        [&each["commands"], &each["resp"]["bytes"], &each["respb"]["bytes"]]
            .map(|number| number.as_u64().unwrap())
    });
    sizes.collect()
}

#[test]
fn the_built_in_workloads_decode_without_allocating() {
    let sizes = sizes(bench("protocol --passes 1 --json").output().unwrap());
    assert_eq!(sizes.len(), 4);
    assert_eq!(sizes[0], [419_431, 419_431 * 25, 419_431 * 12]);
    assert_eq!(sizes[1], [124_831, 124_831 * 84, 124_831 * 77]);
}

#[test]
fn a_file_may_be_in_any_syntax() {
    let files: [&[u8]; 4] = [
        b"*2\r\n$3\r\nGET\r\n$3\r\nkey\r\n",
        b"\nGET key\n",
        b"GET 'k y'\n",
        b"\xd3\xc1\x01\0\0\0\0\x07\0\x03key",
    ];
    for file in files {
        assert_eq!(sizes(measure_file(file)), [[1, 22, 9]]);
    }
}

#[test]
fn a_bad_file_is_named_with_the_place() {
    assert_fails(&measure_file(b""), 1, "commands holds no command");
    assert_fails(&measure_file(b"PING\n*1\r\n$4\r\nPI"), 1, "byte 5: the file ends within");
    assert_fails(&measure_file(b"GET 'key\n"), 1, "byte 0: Protocol error: unbalanced quotes");
}
