//! Torn tails, damage and repair, on real files.

use std::fs;
use std::path::PathBuf;

use tempfile::TempDir;

use super::{Commands, Refused, block, contents, load, logging_in, save, write_two_logs};
use crate::config::Config;
use crate::persistence::files::format::{BLOCK_HEADER_LEN, BlockHeader, HEADER_LEN, Header};
use crate::persistence::files::{Directory, Target, check_file, repair_file};
use crate::shared::disk::Progress;

struct Files {
    config: Config,
    logs: PathBuf,
    _dir: TempDir,
}

impl Files {
    fn new() -> Self {
        let dir = TempDir::new().unwrap();
        let config = logging_in(dir.path());
        write_two_logs(&config);
        Self { logs: dir.path().join(&config.appenddirname), config, _dir: dir }
    }

    fn edit(&self, name: &str, edit: impl FnOnce(&mut Vec<u8>)) -> PathBuf {
        let path = self.logs.join(name);
        let mut bytes = fs::read(&path).unwrap();
        edit(&mut bytes);
        fs::write(&path, bytes).unwrap();
        path
    }

    /// The error of a load, which must change nothing.
    fn refusal(&self) -> String {
        let before = contents(&self.logs);
        let error = load(&self.config).err().expect("the load is refused");
        assert_eq!(contents(&self.logs), before);
        error
    }
}

fn second_block(first: usize) -> usize {
    HEADER_LEN + BLOCK_HEADER_LEN + block(first).len()
}

#[test]
fn a_change_to_any_synced_byte_is_damage() {
    let files = Files::new();
    for (name, first) in [("pinion-1.log", 2), ("pinion-2.log", 4)] {
        let second = second_block(first);
        for at in 0..second + BLOCK_HEADER_LEN + block(first + 1).len() {
            let path = files.edit(name, |bytes| bytes[at] ^= 0x10);
            let start = [0, HEADER_LEN, second].into_iter().rfind(|&start| start <= at).unwrap();
            let expected = match at {
                8..12 => "use a newer Pinion".to_owned(),
                _ => format!("{name}: damage at offset {start}:"),
            };
            for error in [files.refusal(), check_file(&path).unwrap_err()] {
                assert!(error.contains(&expected), "byte {at}: {error}");
            }
            files.edit(name, |bytes| bytes[at] ^= 0x10);
        }
    }
    assert_eq!(load(&files.config).unwrap().count(), 6);
}

#[test]
fn a_torn_tail_is_cut_off_and_kept() {
    let (files, end) = (Files::new(), second_block(4));
    let path = files.edit("pinion-2.log", |bytes| bytes.truncate(end + 30));
    let torn = fs::read(&path).unwrap();
    assert!(check_file(&path).unwrap_err().contains(&format!("torn tail at offset {end}")));
    let loaded = load(&files.config).unwrap();
    assert_eq!(loaded.count(), 5);
    assert_eq!(fs::read(files.logs.join(format!("pinion-2.log.cut-{end}"))).unwrap(), torn[end..]);
    loaded.log.unwrap().append(&block(5)).unwrap();
    assert_eq!(load(&files.config).unwrap().count(), 6);
}

#[test]
fn a_block_counts_only_at_its_own_place_and_within_the_file() {
    let files = Files::new();
    files.edit("pinion-2.log", |bytes| bytes.extend_from_within(HEADER_LEN..));
    assert_eq!(load(&files.config).unwrap().count(), 6);
    files.edit("pinion-2.log", |bytes| {
        let block =
            BlockHeader { payload_len: u64::MAX, ..BlockHeader::new(&[], HEADER_LEN as u64) };
        bytes.extend(block.encode(&Header::decode(bytes).unwrap(), bytes.len() as u64));
    });
    assert_eq!(load(&files.config).unwrap().count(), 6);
}

#[test]
fn a_followed_log_that_lost_whole_blocks_is_damage() {
    let files = Files::new();
    files.edit("pinion-1.log", |bytes| bytes.truncate(second_block(2)));
    assert!(files.refusal().contains("pinion-2.log continues from offset"));
}

#[test]
fn a_missing_log_is_damage() {
    for name in ["pinion-1.log", "pinion-2.log"] {
        let files = Files::new();
        let mut log = load(&files.config).unwrap().log;
        Directory::open(&files.config).unwrap().start_log(&mut log).unwrap();
        fs::remove_file(files.logs.join(name)).unwrap();
        assert!(files.refusal().contains(&format!("{name}: the file is missing")));
    }
}

#[test]
fn a_log_without_a_base_is_never_loaded() {
    let files = Files::new();
    let directory = Directory::open(&files.config).unwrap();
    let mut orphan = None;
    directory.start_log(&mut orphan).unwrap();
    orphan.unwrap().append(&block(99)).unwrap();
    let mut log = super::Loaded::from(&directory, &files.config).unwrap().log;
    directory.start_log(&mut log).unwrap();
    log.unwrap().append(&block(6)).unwrap();
    assert_eq!(super::Loaded::from(&directory, &files.config).unwrap().count(), 7);
    save(&directory, Target::Base(4), 6).unwrap();
    let names = Vec::from_iter(contents(&files.logs).into_keys());
    assert_eq!(names, ["pinion-4.log", "pinion-4.rdb", "pinion.lock"].map(PathBuf::from));
}

#[test]
fn repair_leaves_a_prefix_and_keeps_the_rest_aside() {
    let (files, end) = (Files::new(), second_block(2));
    let path = files.edit("pinion-1.log", |bytes| bytes[end] ^= 1);
    let before = contents(&files.logs);
    let server = Directory::open(&files.config).unwrap();
    assert!(repair_file(&path).unwrap_err().contains("in use by another server"));
    drop(server);
    assert!(repair_file(&path).unwrap().contains("pinion-2.log, which continues it"));
    let kept = |name: &str| fs::read(files.logs.join(name)).unwrap();
    let rejoined = [kept("pinion-1.log"), kept(&format!("pinion-1.log.cut-{end}"))].concat();
    assert_eq!(rejoined, before[&PathBuf::from("pinion-1.log")]);
    assert_eq!(kept("pinion-2.log.cut-0"), before[&PathBuf::from("pinion-2.log")]);
    assert!(check_file(&path).unwrap().contains("a valid log with 1 blocks"));
    assert_eq!(load(&files.config).unwrap().count(), 3);
}

#[test]
fn a_damaged_base_is_refused_and_not_repaired() {
    let files = Files::new();
    assert!(check_file(&files.logs.join("pinion-1.rdb")).unwrap().contains("with 2 keys"));
    let path = files.edit("pinion-1.rdb", |bytes| *bytes.last_mut().unwrap() ^= 1);
    assert!(repair_file(&path).unwrap_err().contains("cannot be repaired"));
    assert!(files.refusal().contains("pinion-1.rdb"));
}

#[test]
fn the_disk_changes_only_after_everything_has_been_applied() {
    let files = Files::new();
    files.edit("pinion-2.log", |bytes| bytes.push(0));
    let (before, progress) = (contents(&files.logs), Progress::default());
    let directory = Directory::open(&files.config).unwrap();
    let refusal = Some(Refused { frame_end: 0, error: "refused".into() });
    let mut refusing = Commands { refusal, ..Commands::default() };
    let refused = directory.load(&files.config, &mut refusing, &Progress::default());
    assert_eq!(
        (refused.err().unwrap().as_str(), contents(&files.logs)),
        ("cannot load the data, because replaying it gave: refused", before.clone())
    );
    let mut accepting = Commands::default();
    let log = directory.load(&files.config, &mut accepting, &progress);
    assert_eq!(refusing.applied, accepting.applied);
    assert_ne!(contents(&files.logs), before);
    let total: usize = before.values().map(Vec::len).sum();
    assert_eq!([progress.total, progress.done].map(|it| it.into_inner()), [total as u64; 2]);
    let log = log.unwrap().log.unwrap();
    let size = |name| fs::metadata(files.logs.join(name)).unwrap().len();
    assert_eq!((log.base_len(), log.len()), (size("pinion-1.rdb"), size("pinion-2.log")));
}
