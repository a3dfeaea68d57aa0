//! Locks, temporary files and permissions.

use std::fs;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;

use super::{contents, load, logging_in, save};
use crate::config::Config;
use crate::persistence::files::{Directory, Target};

fn off(dir: &TempDir) -> Config {
    Config { appendonly: false, ..logging_in(dir.path()) }
}

#[test]
fn only_servers_on_the_same_files_exclude_each_other() {
    let dir = TempDir::new().unwrap();
    let saving = Config { save: Config::default().save, ..off(&dir) };
    let both = Config { appendonly: true, ..saving.clone() };
    let first = Directory::open(&both).unwrap();
    for config in [&saving, &logging_in(dir.path())] {
        assert!(Directory::open(config).err().unwrap().contains("in use by another server"));
    }
    Directory::open(&Config { dbfilename: "b.rdb".into(), appenddirname: "b".into(), ..both })
        .unwrap();
    let idle = Directory::open(&off(&dir)).unwrap();
    assert!(idle.start_log(&mut None).is_err());
    assert!(save(&idle, Target::Rdb("dump.rdb".into()), 1).is_err());
    drop(first);
    save(&idle, Target::Rdb("dump.rdb".into()), 1).unwrap();
    assert!(Directory::open(&saving).is_err());
}

#[test]
fn with_persistence_off_nothing_is_created() {
    let dir = TempDir::new().unwrap();
    assert_eq!(load(&off(&dir)).unwrap().count(), 0);
    let mut file = save(&Directory::open(&off(&dir)).unwrap(), Target::Anonymous, 1).unwrap();
    let mut magic = [0; 5];
    file.read_exact(&mut magic).unwrap();
    assert_eq!(&magic, b"REDIS");
    assert!(contents(dir.path()).is_empty());
}

#[test]
fn temporary_files_go_unless_their_writer_lives() {
    let dir = TempDir::new().unwrap();
    let writer = Directory::open(&off(&dir)).unwrap();
    drop(writer.snapshot(Target::Rdb("dump.rdb".into())).unwrap());
    assert_eq!(contents(dir.path()).len(), 1, "only the lock");
    std::mem::forget(writer.snapshot(Target::Rdb("dump.rdb".into())).unwrap());
    load(&off(&dir)).unwrap();
    assert_eq!(contents(dir.path()).len(), 2);
    drop(writer);
    load(&off(&dir)).unwrap();
    assert_eq!(contents(dir.path()).len(), 1);
}

#[test]
fn a_snapshot_is_private_and_is_loaded_when_there_is_no_log_yet() {
    let dir = TempDir::new().unwrap();
    save(&Directory::open(&off(&dir)).unwrap(), Target::Rdb("dump.rdb".into()), 3).unwrap();
    assert_eq!(fs::metadata(dir.path().join("dump.rdb")).unwrap().permissions().mode() & 0o77, 0);
    let loaded = load(&logging_in(dir.path())).unwrap();
    assert_eq!((loaded.count(), loaded.log.is_none()), (3, true));
}
