//! Files that Pinion once wrote, and that every later release must open. Never regenerate them.

use std::fs;
use std::path::Path;

use tempfile::TempDir;

use super::{contents, load, logging_in};

/// Loads a copy of a folder of `tests/fixtures`, placed at `place` in `dir`.
fn load_fixture(name: &str, place: &str) -> Vec<String> {
    let dir = TempDir::new().unwrap();
    let copy = dir.path().join(place);
    fs::create_dir_all(&copy).unwrap();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name);
    for (name, bytes) in contents(&fixture) {
        fs::write(copy.join(name), bytes).unwrap();
    }
    let mut commands = load(&logging_in(dir.path())).unwrap().commands;
    commands.retain(|command| command != "SELECT 0");
    commands
}

#[test]
fn version_1_of_the_log_opens() {
    let logged = (2..6).map(|key| format!("SET {key} {}", "v".repeat(key * 9)));
    let expected =
        Vec::from_iter(["SET 0 v", "SET 1 v"].map(String::from).into_iter().chain(logged));
    assert_eq!(load_fixture("log-1", "appendonlydir"), expected);
}

#[test]
fn the_first_snapshot_format_opens() {
    assert_eq!(load_fixture("snapshot-1", ""), ["SET 0 v", "SET 1 v", "SET 2 v"]);
}
