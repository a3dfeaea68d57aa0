//! Redis's append-only files.

use std::fs;

use pinion_protocol::encode_resp;
use tempfile::TempDir;

use super::{load, logging_in, write_image};

const MANIFEST: &str = "appendonlydir/appendonly.aof.manifest";

/// Commands and annotations are separated by commas.
fn resp(commands: &str) -> Vec<u8> {
    let mut out = Vec::new();
    for command in commands.split(", ") {
        match command.starts_with('#') {
            true => out.extend(format!("{command}\r\n").bytes()),
            false => encode_resp(&Vec::from_iter(command.split(' ')), &mut out),
        }
    }
    out
}

/// Returns the commands other than `SELECT 0`, and checks that the files stay as they were.
fn import(files: &[(&str, &[u8])]) -> Result<String, String> {
    let dir = TempDir::new().unwrap();
    fs::create_dir(dir.path().join("appendonlydir")).unwrap();
    files.iter().for_each(|(name, bytes)| fs::write(dir.path().join(name), bytes).unwrap());
    let loaded = load(&logging_in(dir.path()));
    for (name, bytes) in files {
        assert_eq!(fs::read(dir.path().join(name)).unwrap(), *bytes);
    }
    let mut commands = loaded?.commands;
    commands.retain(|command| command != "SELECT 0");
    Ok(commands.join(", "))
}

#[test]
fn a_directory_is_read_in_the_order_of_its_manifest() {
    let manifest = b"# note\nfile old seq 1 type h\nfile \"the base\" seq 2 type b\n\
        file z seq 1 type i startoffset 0\nfile a seq 2 type i\n";
    for base in [write_image(Vec::new(), 1).unwrap(), resp("SET 0 v")] {
        let imported = import(&[
            (MANIFEST, manifest),
            ("appendonlydir/the base", &base),
            ("appendonlydir/z", &resp("#TS:1, MULTI, SELECT 2, INCR n, exec")),
            ("appendonlydir/a", &resp("DEL k, MULTI, DEL n")),
            ("appendonly.aof", &resp("DEL stale")),
        ]);
        assert_eq!(imported.unwrap(), "SET 0 v, SELECT 2, INCR n, DEL k");
    }
}

#[test]
fn a_single_file_may_end_anywhere() {
    let whole = [write_image(Vec::new(), 1).unwrap(), resp("DEL a")].concat();
    let tail = resp("#TS:1, MULTI, DEL b, DEL c, EXEC");
    for len in 0..=tail.len() {
        let imported = import(&[("appendonly.aof", &[&whole, &tail[..len]].concat())]).unwrap();
        let transaction = if len == tail.len() { ", DEL b, DEL c" } else { "" };
        assert_eq!(imported, format!("SET 0 v, DEL a{transaction}"));
    }
}

#[test]
fn commands_may_span_reads() {
    let commands = format!("DEL a, SET k {}, DEL b", "v".repeat(700_000));
    assert!(import(&[("appendonly.aof", &resp(&commands))]).unwrap() == commands);
}

#[test]
fn damage_stops_the_import() {
    let garbled = [&resp("DEL a")[..], b"?", &resp("DEL b")].concat();
    let error = import(&[("appendonly.aof", &garbled)]).unwrap_err();
    assert!(error.contains("appendonly.aof: damage at offset 20"), "{error}");
    for (manifest, expected) in [
        ("file a seq 1 type i\nfile a seq 2 type i\n", "another file follows"),
        ("file gone seq 1 type i\n", "gone: No such file"),
        ("file ../a seq 1 type i\n", "line 1"),
        ("", "lists no file"),
    ] {
        let files = [(MANIFEST, manifest.as_bytes()), ("appendonlydir/a", &resp("MULTI, DEL a"))];
        let error = import(&files).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}
